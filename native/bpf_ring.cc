#include "bpf_ring.h"

#include <cerrno>

#include "system_error.h"

namespace qshare {

Napi::Function BpfRing::Define(Napi::Env env) {
  return DefineClass(env, "Ring", {InstanceMethod<&BpfRing::Close>("close")});
}

BpfRing::BpfRing(const Napi::CallbackInfo& info) : Napi::ObjectWrap<BpfRing>(info) {
  if (!info[0].IsNumber() || !info[1].IsFunction()) {
    throw Napi::TypeError::New(info.Env(), "Ring takes a descriptor and a function");
  }
  try {
    ring_.reset(ring_buffer__new(info[0].As<Napi::Number>(), [](void*, void*, size_t) { return 0; }, nullptr, nullptr));
    if (!ring_) throw SystemError{"ring_buffer__new", errno};
    poll_.emplace(
        ring_buffer__epoll_fd(ring_.get()), [this] { ring_buffer__consume(ring_.get()); }, info[1].As<Napi::Function>());
  } catch (const SystemError& error) {
    throw error.ToJs(info.Env());
  }
  Ref();
}

void BpfRing::Close(const Napi::CallbackInfo&) {
  if (!poll_) return;
  poll_.reset();
  ring_.reset();
  Unref();
}

}  // namespace qshare
