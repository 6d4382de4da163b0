#include <napi.h>

#include "request.h"
#include "subscription.h"

static Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports["request"] = Napi::Function::New(env, qshare::StartRequest);
  exports["Subscription"] = qshare::Subscription::Define(env);
  return exports;
}

NODE_API_MODULE(qshare, Init)
