#pragma once

#include <napi.h>
#include <uv.h>

#include <functional>

namespace qshare {

// While it exists: whenever `fd` is readable, calls `drain` and then `listener`, on the event loop.
class Poll {
 public:
  Poll(int fd, std::function<void()> drain, Napi::Function listener);
  ~Poll();
  Poll(const Poll&) = delete;
  Poll& operator=(const Poll&) = delete;

 private:
  void OnReadable();

  std::function<void()> drain_;
  Napi::FunctionReference listener_;
  Napi::AsyncContext context_;
  uv_poll_t* handle_;
};

}  // namespace qshare
