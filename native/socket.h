#pragma once

#include "system_error.h"

namespace qshare {

// Owns a bound Netlink socket.
class Socket {
 public:
  explicit Socket(int protocol);
  ~Socket();
  Socket(const Socket&) = delete;
  Socket& operator=(const Socket&) = delete;

  int fd() const { return fd_; }
  void Enable(int option) const;

 private:
  int fd_;
};

}  // namespace qshare
