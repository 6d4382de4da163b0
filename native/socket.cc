#include "socket.h"

#include <linux/netlink.h>
#include <sys/socket.h>
#include <unistd.h>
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

Socket::Socket(int protocol, uint32_t groups)
    : fd_(Check("socket", socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol))) {
  sockaddr_nl address{};
  address.nl_family = AF_NETLINK;
  address.nl_groups = groups;
  if (bind(fd_, reinterpret_cast<sockaddr*>(&address), sizeof address) < 0) {
    SystemError error{"bind", errno};
    close(fd_);
    throw error;
  }
}

Socket::~Socket() { close(fd_); }

void Socket::Enable(int option) const {
  int on = 1;
  Check("setsockopt", setsockopt(fd_, SOL_NETLINK, option, &on, sizeof on));
}

}  // namespace qshare
