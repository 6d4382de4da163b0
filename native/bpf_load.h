#pragma once

#include <napi.h>

namespace qshare {

// load(path, programId): Promise<{programs, maps}>, each from names to descriptors that the caller closes.
//
// Loads an eBPF object and attaches nothing. Unless programId is 0, its maps are those of the
// same names that this running program has. A failure has libbpf's and the verifier's words in `log`.
Napi::Value StartLoad(const Napi::CallbackInfo& info);

}  // namespace qshare
