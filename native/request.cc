#include "request.h"

#include <linux/netlink.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <optional>
#include <vector>

#include "socket.h"

namespace qshare {
namespace {

// The kernel sizes the pages of a dump to the reader's buffer, up to this.
constexpr size_t kPageSize = 32768;

bool EndsReplies(const uint8_t* data, int length) {
  for (auto header = reinterpret_cast<const nlmsghdr*>(data); NLMSG_OK(header, length);
       header = NLMSG_NEXT(header, length)) {
    if (header->nlmsg_type == NLMSG_ERROR || header->nlmsg_type == NLMSG_DONE) return true;
  }
  return false;
}

class Request : public Napi::AsyncWorker {
 public:
  Request(Napi::Env env, int protocol, Napi::Buffer<uint8_t> message, uint32_t timeout_ms)
      : Napi::AsyncWorker(env, "qshare:netlink"),
        deferred_(env),
        protocol_(protocol),
        message_(message.Data(), message.Data() + message.Length()),
        timeout_{timeout_ms / 1000, timeout_ms % 1000 * 1000} {}

  Napi::Promise Promise() const { return deferred_.Promise(); }

 private:
  void Execute() override {
    try {
      Socket socket(protocol_);
      socket.Enable(NETLINK_EXT_ACK);
      socket.Enable(NETLINK_CAP_ACK);
      Check("setsockopt", setsockopt(socket.fd(), SOL_SOCKET, SO_RCVTIMEO, &timeout_, sizeof timeout_));
      Check("send", send(socket.fd(), message_.data(), message_.size(), 0));
      while (!Receive(socket.fd())) continue;
    } catch (const SystemError& error) {
      error_ = error;
    }
  }

  // Appends one datagram, and says whether it was the last.
  bool Receive(int fd) {
    ssize_t length = TEMP_FAILURE_RETRY(recv(fd, page_, sizeof page_, MSG_PEEK | MSG_TRUNC));
    if (length < 0) throw SystemError{"recv", errno == EAGAIN ? ETIMEDOUT : errno};

    size_t start = replies_.size();
    replies_.resize(start + NLMSG_ALIGN(length));
    sockaddr_nl sender{};
    socklen_t sender_size = sizeof sender;
    Check("recvfrom",
          recvfrom(fd, &replies_[start], length, MSG_DONTWAIT, reinterpret_cast<sockaddr*>(&sender), &sender_size));
    if (sender.nl_pid == 0) return EndsReplies(&replies_[start], NLMSG_ALIGN(length));
    replies_.resize(start);  // not from the kernel
    return false;
  }

  void OnOK() override {
    if (error_) {
      deferred_.Reject(error_->ToJs(Env()).Value());
    } else {
      deferred_.Resolve(Napi::Buffer<uint8_t>::Copy(Env(), replies_.data(), replies_.size()));
    }
  }

  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  Napi::Promise::Deferred deferred_;
  int protocol_;
  std::vector<uint8_t> message_, replies_;
  timeval timeout_;
  std::optional<SystemError> error_;
  uint8_t page_[kPageSize];
};

}  // namespace

Napi::Value StartRequest(const Napi::CallbackInfo& info) {
  if (!info[0].IsNumber() || !info[1].IsBuffer() || !info[2].IsNumber()) {
    throw Napi::TypeError::New(info.Env(), "request takes a protocol, a Buffer and a timeout");
  }
  auto request = new Request(info.Env(), info[0].As<Napi::Number>(), info[1].As<Napi::Buffer<uint8_t>>(),
                             info[2].As<Napi::Number>());
  request->Queue();
  return request->Promise();
}

}  // namespace qshare
