#pragma once

#include <napi.h>

namespace qshare {

// new Map(fd), with get(key), getAll(keys), set(key, value), delete(key) and keys(). Keys and values are
// Buffers of the map's sizes; a per-CPU value holds one for each possible CPU. None of these
// calls waits for anything, so they are synchronous. The caller keeps `fd` open.
class BpfMap : public Napi::ObjectWrap<BpfMap> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit BpfMap(const Napi::CallbackInfo& info);

 private:
  Napi::Value Get(const Napi::CallbackInfo& info);
  // Of keys that lie end to end. Their values do too, with zeroes for a key that is missing.
  Napi::Value GetAll(const Napi::CallbackInfo& info);
  void Set(const Napi::CallbackInfo& info);
  void Delete(const Napi::CallbackInfo& info);
  Napi::Value Keys(const Napi::CallbackInfo& info);

  int fd_;
  size_t key_size_, value_size_;
};

}  // namespace qshare
