#include "rate_control.h"

#include <cstring>
#include <string>

#include "../system_error.h"

namespace qshare {
namespace {

double NumberIn(Napi::Value object, const char* name) {
  return object.As<Napi::Object>().Get(name).As<Napi::Number>().DoubleValue();
}

template <typename Visit>
void ForEachIn(Napi::Value object, const char* name, Visit visit) {
  auto array = object.As<Napi::Object>().Get(name).As<Napi::Array>();
  for (uint32_t i = 0; i < array.Length(); i++) visit(array.Get(i).As<Napi::Object>());
}

Layout LayoutOf(Napi::Value value) {
  Layout layout;
  ForEachIn(value, "links", [&](Napi::Object object) {
    Link& link = layout.links.emplace_back();
    link.ifindex = NumberIn(object, "ifindex");
    link.framing_bytes = NumberIn(object, "framingBytes");
    link.speed_bps = NumberIn(object, "speedBps");
  });
  ForEachIn(value, "senders", [&](Napi::Object object) {
    Sender& sender = layout.senders[NumberIn(object, "slot")];
    bool is_exact;
    sender.claim_id = object.Get("claimId").As<Napi::BigInt>().Uint64Value(&is_exact);
    sender.guarantee_bps = NumberIn(object, "guaranteeBps");
    sender.home = NumberIn(object, "home");
    sender.parent = NumberIn(object, "parent");
    sender.is_limited = object.Get("isLimited").ToBoolean();
    sender.may_borrow = object.Get("mayBorrow").ToBoolean();
  });
  layout.first_class = NumberIn(value, "firstClass");
  layout.last_class = NumberIn(value, "lastClass");
  layout.priority = NumberIn(value, "priority");
  return layout;
}

}  // namespace

Napi::Function RateControl::Define(Napi::Env env) {
  return DefineClass(env, "RateControl",
                     {InstanceMethod<&RateControl::SetMap>("setMap"),
                      InstanceMethod<&RateControl::SetLayout>("setLayout"),
                      InstanceMethod<&RateControl::Hear>("hear"),
                      InstanceMethod<&RateControl::ReadCounters>("counters"),
                      InstanceMethod<&RateControl::Stop>("stop")});
}

RateControl::RateControl(const Napi::CallbackInfo& info) : Napi::ObjectWrap<RateControl>(info) {
  RateMaps maps{static_cast<int>(NumberIn(info[0], "ring")), static_cast<int>(NumberIn(info[0], "trusted"))};
  Periods periods{static_cast<uint64_t>(NumberIn(info[1], "leastMs") * kMs),
                  static_cast<uint64_t>(NumberIn(info[1], "laneMs") * kMs)};
  try {
    board_.emplace(NumberIn(info[0], "board")).Clear();
    runner_.emplace(**board_, maps, periods);
  } catch (const SystemError& error) {
    throw error.ToJs(info.Env());
  }
}

void RateControl::SetMap(const Napi::CallbackInfo& info) {
  auto bytes = info[0].As<Napi::Buffer<uint8_t>>();
  std::vector<uint64_t> map(bytes.Length() / sizeof(uint64_t) + 1);
  std::copy_n(bytes.Data(), bytes.Length(), reinterpret_cast<uint8_t*>(map.data()));
  if (const char* fault = qs_rate_map_fault(reinterpret_cast<const qs_rate_map*>(map.data()), bytes.Length())) {
    throw Napi::RangeError::New(info.Env(), fault);
  }
  try {
    if (runner_) runner_->SetMap(std::move(map));
  } catch (const SystemError& error) {
    throw error.ToJs(info.Env());
  }
}

void RateControl::SetLayout(const Napi::CallbackInfo& info) {
  if (runner_) runner_->SetLayout(LayoutOf(info[0]));
}

void RateControl::Hear(const Napi::CallbackInfo& info) {
  auto bytes = info[0].As<Napi::Buffer<uint8_t>>();
  if (runner_) runner_->Hear(bytes.Data(), bytes.Length());
}

Napi::Value RateControl::ReadCounters(const Napi::CallbackInfo& info) {
  Counters counters = runner_ ? runner_->ReadCounters() : Counters{};
  return Napi::Buffer<uint8_t>::Copy(info.Env(), reinterpret_cast<const uint8_t*>(&counters), sizeof counters);
}

void RateControl::Stop(const Napi::CallbackInfo&) {
  runner_.reset();
  if (board_) board_->Clear();
  board_.reset();
}

}  // namespace qshare
