#include "courier.h"

#include <endian.h>
#include <netinet/in.h>
#include <openssl/core_names.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>

#include "../system_error.h"

namespace qshare {
namespace {

union SocketAddress {
  sockaddr any;
  sockaddr_in four;
  sockaddr_in6 six;
};

SocketAddress SocketAddressOf(const qs_address& address, uint16_t port) {
  SocketAddress result;
  in6_addr ip;
  memset(&result, 0, sizeof result);
  memcpy(&ip, &address, sizeof ip);
  if (IN6_IS_ADDR_V4MAPPED(&ip)) {
    result.four = {AF_INET, htons(port), {ip.s6_addr32[3]}, {}};
  } else {
    result.six = {AF_INET6, htons(port), 0, ip, 0};
  }
  return result;
}

}  // namespace

// Its port is the kernel's choice. No tenant sees it, so none can spend the budget that a peer keeps for this source.
Courier::Courier(const qs_address& from) {
  std::unique_ptr<EVP_MAC, decltype(&EVP_MAC_free)> mac{EVP_MAC_fetch(nullptr, "SIPHASH", nullptr), EVP_MAC_free};
  size_t size = sizeof(uint64_t);
  const OSSL_PARAM parameters[] = {OSSL_PARAM_size_t(OSSL_MAC_PARAM_SIZE, &size), OSSL_PARAM_END};
  if (mac) siphash_.reset(EVP_MAC_CTX_new(mac.get()));
  if (!siphash_ || !EVP_MAC_CTX_set_params(siphash_.get(), parameters)) throw SystemError{"OpenSSL's SipHash", ENOTSUP};

  SocketAddress local = SocketAddressOf(from, 0);
  int on = 1;
  fd_ = Check("socket", socket(local.any.sa_family, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  // The address may be away for a moment, as when an interface is set up anew.
  setsockopt(fd_, IPPROTO_IP, IP_FREEBIND, &on, sizeof on);
  if (bind(fd_, &local.any, sizeof local) == 0) return;
  SystemError error{"bind", errno};
  close(fd_);
  throw error;
}

Courier::~Courier() { close(fd_); }

void Courier::SetPriority(uint32_t priority) const {
  setsockopt(fd_, SOL_SOCKET, SO_PRIORITY, &priority, sizeof priority);
}

uint64_t Courier::Sign(const qs_peer& peer, const void* bytes, uint32_t length) const {
  uint64_t signature = 0;
  size_t written;
  EVP_MAC_init(siphash_.get(), peer.key, sizeof peer.key, nullptr);
  EVP_MAC_update(siphash_.get(), static_cast<const uint8_t*>(bytes), length);
  EVP_MAC_final(siphash_.get(), reinterpret_cast<uint8_t*>(&signature), &written, sizeof signature);
  return le64toh(signature);
}

void Courier::Send(const qs_peer& peer, const void* bytes, uint32_t length) const {
  SocketAddress to = SocketAddressOf(peer.address, peer.udp_port);
  sendto(fd_, bytes, length, 0, &to.any, sizeof to);
}

}  // namespace qshare
