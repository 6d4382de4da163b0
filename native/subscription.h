#pragma once

#include <napi.h>

#include <optional>

#include "poll.h"
#include "socket.h"

namespace qshare {

// new Subscription(protocol, groups[], types[], onChange), until close().
//
// Calls onChange when the multicast groups have had a message of those types. The
// messages are not passed on: the listener reads the kernel's state afresh, so it
// loses nothing when a burst overflows the socket.
class Subscription : public Napi::ObjectWrap<Subscription> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Subscription(const Napi::CallbackInfo& info);

 private:
  void Close(const Napi::CallbackInfo& info);
  void Drain();

  std::optional<Socket> socket_;
  std::optional<Poll> poll_;
};

}  // namespace qshare
