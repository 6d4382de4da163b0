#include "socket.h"

#include <linux/netlink.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>

namespace qshare {

Socket::Socket(int protocol) : fd_(Check("socket", socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, protocol))) {
  sockaddr_nl address{};
  address.nl_family = AF_NETLINK;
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
