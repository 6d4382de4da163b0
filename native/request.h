#pragma once

#include <napi.h>

namespace qshare {

// request(protocol, message, timeoutMs): Promise<Buffer>
//
// Resolves with every reply up to and including the ack or the end of the dump.
// The kernel does a request's work inside send(), where it may wait for RTNL,
// so it runs on the thread pool. Each request has a socket of its own: no reply
// can reach the wrong caller, even after a timeout.
Napi::Value StartRequest(const Napi::CallbackInfo& info);

}  // namespace qshare
