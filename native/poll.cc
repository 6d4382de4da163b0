#include "poll.h"

#include <memory>

#include "system_error.h"

namespace qshare {

Poll::Poll(int fd, std::function<void()> drain, Napi::Function listener)
    : drain_(std::move(drain)), listener_(Napi::Persistent(listener)), context_(listener.Env(), "qshare:poll") {
  uv_loop_t* loop;
  if (napi_get_uv_event_loop(listener.Env(), &loop) != napi_ok) throw SystemError{"napi_get_uv_event_loop", EINVAL};
  auto handle = std::make_unique<uv_poll_t>();
  if (int status = uv_poll_init(loop, handle.get(), fd)) throw SystemError{"uv_poll_init", -status};
  handle_ = handle.release();
  handle_->data = this;
  uv_poll_start(handle_, UV_READABLE, [](uv_poll_t* poll, int, int) { static_cast<Poll*>(poll->data)->OnReadable(); });
  // What is watched is never a reason to keep running.
  uv_unref(reinterpret_cast<uv_handle_t*>(handle_));
}

Poll::~Poll() {
  uv_close(reinterpret_cast<uv_handle_t*>(handle_),
           [](uv_handle_t* handle) { delete reinterpret_cast<uv_poll_t*>(handle); });
}

// The listener may destroy this object.
void Poll::OnReadable() {
  drain_();
  Napi::Env env = listener_.Env();
  Napi::HandleScope scope(env);
  try {
    listener_.Value().MakeCallback(env.Global(), {}, context_);
  } catch (const Napi::Error& error) {
    napi_fatal_exception(env, error.Value());
  }
}

}  // namespace qshare
