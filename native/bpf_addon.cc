// A second addon, so that the first one builds and loads without libbpf.
#include <napi.h>

#include "bpf_load.h"
#include "bpf_map.h"
#include "bpf_ring.h"
#include "bpf_tcx.h"
#include "rates/rate_control.h"

static Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports["load"] = Napi::Function::New(env, qshare::StartLoad);
  exports["Map"] = qshare::BpfMap::Define(env);
  exports["Ring"] = qshare::BpfRing::Define(env);
  exports["RateControl"] = qshare::RateControl::Define(env);
  exports["tcx"] = qshare::DefineTcx(env);
  return exports;
}

NODE_API_MODULE(qshare_bpf, Init)
