#pragma once

#include <bpf/libbpf.h>
#include <napi.h>

#include <memory>
#include <optional>

#include "poll.h"

namespace qshare {

// new Ring(fd, onEntries), until close(). Calls onEntries when the ring buffer has had any, and discards them.
class BpfRing : public Napi::ObjectWrap<BpfRing> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit BpfRing(const Napi::CallbackInfo& info);

 private:
  void Close(const Napi::CallbackInfo& info);

  std::unique_ptr<ring_buffer, decltype(&ring_buffer__free)> ring_{nullptr, ring_buffer__free};
  std::optional<Poll> poll_;
};

}  // namespace qshare
