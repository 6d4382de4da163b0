#pragma once

// Most files that throw need nothing else of napi.h, which is slow to compile.
namespace Napi {
class Env;
class Error;
}  // namespace Napi

namespace qshare {

// A failed system call.
struct SystemError {
  const char* call;
  int number;

  // An Error with `errno`, `code` and `syscall`, as Node's own have.
  Napi::Error ToJs(Napi::Env env) const;
};

// Returns `result`, or throws a SystemError with errno if it is negative.
long Check(const char* call, long result);

}  // namespace qshare
