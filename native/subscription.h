#pragma once

#include <napi.h>
#include <uv.h>

#include <optional>

#include "socket.h"

namespace qshare {

// new Subscription(protocol, groups, onChange), until close().
//
// Calls onChange when the multicast groups have had any message. The messages
// are not passed on: the listener reads the kernel's state afresh, so it loses
// nothing when a burst overflows the socket.
class Subscription : public Napi::ObjectWrap<Subscription> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Subscription(const Napi::CallbackInfo& info);
  ~Subscription() override;

 private:
  void Close(const Napi::CallbackInfo& info);
  void Stop();
  void OnReadable();

  std::optional<Socket> socket_;
  uv_poll_t* poll_ = nullptr;
  Napi::FunctionReference on_change_;
  Napi::AsyncContext context_;
};

}  // namespace qshare
