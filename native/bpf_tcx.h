#pragma once

#include <napi.h>

namespace qshare {

// tcx runs programs on an interface with no qdisc. Linux has it from 6.6.
Napi::Object DefineTcx(Napi::Env env);

}  // namespace qshare
