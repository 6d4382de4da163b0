#pragma once

#include <napi.h>

#include <optional>

#include "board.h"
#include "runner.h"

namespace qshare {

// new RateControl({board, ring, trusted}, {leastMs, laneMs}), as src/agent/datapath/bpf/load.ts describes it.
// The caller keeps the maps' descriptors open until stop().
class RateControl : public Napi::ObjectWrap<RateControl> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit RateControl(const Napi::CallbackInfo& info);

 private:
  void SetMap(const Napi::CallbackInfo& info);
  void SetLayout(const Napi::CallbackInfo& info);
  void Hear(const Napi::CallbackInfo& info);
  Napi::Value ReadCounters(const Napi::CallbackInfo& info);
  void Stop(const Napi::CallbackInfo& info);

  std::optional<Board> board_;
  std::optional<Runner> runner_;
};

}  // namespace qshare
