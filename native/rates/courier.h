#pragma once

#include <openssl/evp.h>

#include <memory>

#include "board.h"

namespace qshare {

// Signs a controller's datagrams, and sends them from the host's address.
class Courier {
 public:
  explicit Courier(const qs_address& from);
  ~Courier();
  Courier(const Courier&) = delete;
  Courier& operator=(const Courier&) = delete;

  // The socket's, which tells the uplink's program that this is control traffic.
  void SetPriority(uint32_t priority) const;

  uint64_t Sign(const qs_peer& peer, const void* bytes, uint32_t length) const;
  void Send(const qs_peer& peer, const void* bytes, uint32_t length) const;

 private:
  std::unique_ptr<EVP_MAC_CTX, decltype(&EVP_MAC_CTX_free)> siphash_{nullptr, EVP_MAC_CTX_free};
  int fd_;
};

}  // namespace qshare
