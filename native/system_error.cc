#include "system_error.h"

#include <napi.h>
#include <uv.h>

#include <cerrno>
#include <string>

namespace qshare {

Napi::Error SystemError::ToJs(Napi::Env env) const {
  char code[32], text[128];
  uv_err_name_r(-number, code, sizeof code);
  uv_strerror_r(-number, text, sizeof text);
  Napi::Error error = Napi::Error::New(env, std::string(call) + ": " + text);
  error.Set("errno", Napi::Number::New(env, -number));
  error.Set("code", Napi::String::New(env, code));
  error.Set("syscall", call);
  return error;
}

long Check(const char* call, long result) {
  if (result < 0) throw SystemError{call, errno};
  return result;
}

}  // namespace qshare
