#include "probe.h"

#include <cstring>

#include "../kmod/core/probe.h"

namespace qshare {
namespace {

template <typename Struct>
Struct Read(Napi::Value value) {
  if (!value.IsBuffer() || value.As<Napi::Buffer<uint8_t>>().Length() != sizeof(Struct)) {
    throw Napi::TypeError::New(value.Env(), "stepProbe was given a Buffer of the wrong size");
  }
  Struct copy;
  memcpy(&copy, value.As<Napi::Buffer<uint8_t>>().Data(), sizeof copy);
  return copy;
}

}  // namespace

Napi::Value StepProbe(const Napi::CallbackInfo& info) {
  auto probe = Read<qs_probe>(info[0]);
  auto terms = Read<qs_lane_terms>(info[1]);
  if (terms.guarantee_bps < QS_MIN_RATE_BPS) throw Napi::RangeError::New(info.Env(), "the guarantee is too low");
  u64 rate = qs_probe_step(&probe, &terms, info[2].ToNumber().Uint32Value(), info[3].ToNumber().Int64Value(),
                           info[4].ToNumber().DoubleValue() * 1e6);
  memcpy(info[0].As<Napi::Buffer<uint8_t>>().Data(), &probe, sizeof probe);
  return Napi::Number::New(info.Env(), rate);
}

}  // namespace qshare
