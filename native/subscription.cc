#include "subscription.h"

#include <arpa/inet.h>
#include <linux/filter.h>
#include <linux/netlink.h>
#include <sys/socket.h>

#include <vector>

namespace qshare {
namespace {

// Bounds the time on the event loop. The poll fires again if more is queued.
constexpr int kMessagesPerTurn = 256;

std::vector<uint32_t> NumbersOf(Napi::Value value) {
  auto array = value.As<Napi::Array>();
  std::vector<uint32_t> numbers;
  for (uint32_t i = 0; i < array.Length(); i++) numbers.push_back(array.Get(i).ToNumber());
  return numbers;
}

// In the kernel, so that other messages wake nobody.
void AcceptOnly(int fd, const std::vector<uint32_t>& types) {
  std::vector<sock_filter> code{BPF_STMT(BPF_LD | BPF_H | BPF_ABS, offsetof(nlmsghdr, nlmsg_type))};
  for (uint32_t type : types) {
    code.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, htons(type), 0, 1));
    code.push_back(BPF_STMT(BPF_RET | BPF_K, UINT32_MAX));
  }
  code.push_back(BPF_STMT(BPF_RET | BPF_K, 0));
  sock_fprog program{static_cast<unsigned short>(code.size()), code.data()};
  Check("setsockopt", setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &program, sizeof program));
}

}  // namespace

Napi::Function Subscription::Define(Napi::Env env) {
  return DefineClass(env, "Subscription", {InstanceMethod<&Subscription::Close>("close")});
}

Subscription::Subscription(const Napi::CallbackInfo& info) : Napi::ObjectWrap<Subscription>(info) {
  if (!info[0].IsNumber() || !info[1].IsArray() || !info[2].IsArray() || !info[3].IsFunction()) {
    throw Napi::TypeError::New(info.Env(), "Subscription takes a protocol, groups, message types and a function");
  }
  try {
    int fd = socket_.emplace(info[0].As<Napi::Number>().Int32Value()).fd();
    socket_->Enable(NETLINK_NO_ENOBUFS);  // libuv would take the error for a dead socket
    AcceptOnly(fd, NumbersOf(info[2]));
    for (uint32_t group : NumbersOf(info[1])) {
      Check("setsockopt", setsockopt(fd, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, &group, sizeof group));
    }
    poll_.emplace(fd, [this] { Drain(); }, info[3].As<Napi::Function>());
  } catch (const SystemError& error) {
    throw error.ToJs(info.Env());
  }
  Ref();
}

void Subscription::Close(const Napi::CallbackInfo&) {
  if (!poll_) return;
  poll_.reset();
  socket_.reset();
  Unref();
}

void Subscription::Drain() {
  for (int i = 0; i < kMessagesPerTurn; i++) {
    if (recv(socket_->fd(), nullptr, 0, MSG_DONTWAIT | MSG_TRUNC) < 0) break;
  }
}

}  // namespace qshare
