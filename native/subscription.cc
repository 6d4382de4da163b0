#include "subscription.h"

#include <linux/netlink.h>
#include <sys/socket.h>

namespace qshare {

// Bounds the time on the event loop. The poll fires again if more is queued.
constexpr int kMessagesPerTurn = 256;

Napi::Function Subscription::Define(Napi::Env env) {
  return DefineClass(env, "Subscription", {InstanceMethod<&Subscription::Close>("close")});
}

Subscription::Subscription(const Napi::CallbackInfo& info)
    : Napi::ObjectWrap<Subscription>(info), context_(info.Env(), "qshare:netlink") {
  Napi::Env env = info.Env();
  if (!info[0].IsNumber() || !info[1].IsNumber() || !info[2].IsFunction()) {
    throw Napi::TypeError::New(env, "Subscription takes a protocol, a group mask and a function");
  }
  uv_loop_t* loop;
  NAPI_THROW_IF_FAILED_VOID(env, napi_get_uv_event_loop(env, &loop));
  try {
    socket_.emplace(info[0].As<Napi::Number>().Int32Value(), info[1].As<Napi::Number>().Uint32Value());
    socket_->Enable(NETLINK_NO_ENOBUFS);  // libuv would take the error for a dead socket
    auto poll = std::make_unique<uv_poll_t>();
    if (int status = uv_poll_init(loop, poll.get(), socket_->fd())) throw SystemError{"uv_poll_init", -status};
    poll_ = poll.release();
  } catch (const SystemError& error) {
    throw error.ToJs(env);
  }
  on_change_ = Napi::Persistent(info[2].As<Napi::Function>());
  poll_->data = this;
  uv_poll_start(poll_, UV_READABLE,
                [](uv_poll_t* poll, int, int) { static_cast<Subscription*>(poll->data)->OnReadable(); });
  Ref();
}

Subscription::~Subscription() { Stop(); }

void Subscription::Close(const Napi::CallbackInfo&) {
  if (!poll_) return;
  Stop();
  Unref();
}

void Subscription::Stop() {
  if (!poll_) return;
  uv_close(reinterpret_cast<uv_handle_t*>(poll_),
           [](uv_handle_t* handle) { delete reinterpret_cast<uv_poll_t*>(handle); });
  poll_ = nullptr;
  socket_.reset();
}

void Subscription::OnReadable() {
  for (int i = 0; i < kMessagesPerTurn; i++) {
    if (recv(socket_->fd(), nullptr, 0, MSG_DONTWAIT | MSG_TRUNC) < 0) break;
  }
  Napi::Env env = Env();
  Napi::HandleScope scope(env);
  try {
    on_change_.MakeCallback(Value(), {}, context_);
  } catch (const Napi::Error& error) {
    napi_fatal_exception(env, error.Value());
  }
}

}  // namespace qshare
