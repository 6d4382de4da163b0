#pragma once

#include <napi.h>

namespace qshare {

// stepProbe(state, terms, probing, linkBps, nowMs): rateBps
//
// The module's control law, for the eBPF datapath, whose limiters only user space can set.
// `state` is a struct qs_probe, which it updates, and `terms` a struct qs_lane_terms.
Napi::Value StepProbe(const Napi::CallbackInfo& info);

}  // namespace qshare
