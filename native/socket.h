#pragma once

#include <napi.h>

#include <cstdint>

namespace qshare {

// A failed system call.
struct SystemError {
  const char* call;
  int number;

  // An Error with `errno`, `code` and `syscall`, as Node's own have.
  Napi::Error ToJs(Napi::Env env) const;
};

// Returns `result`, or throws a SystemError with errno if it is negative.
long Check(const char* call, long result);

// Owns a bound Netlink socket.
class Socket {
 public:
  Socket(int protocol, uint32_t groups);
  ~Socket();
  Socket(const Socket&) = delete;
  Socket& operator=(const Socket&) = delete;

  int fd() const { return fd_; }
  void Enable(int option) const;

 private:
  int fd_;
};

}  // namespace qshare
