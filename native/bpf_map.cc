#include "bpf_map.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include <algorithm>
#include <cerrno>
#include <string>

#include "system_error.h"

namespace qshare {
namespace {

const uint8_t* BytesOf(Napi::Value value, size_t size) {
  if (!value.IsBuffer() || value.As<Napi::Buffer<uint8_t>>().Length() != size) {
    throw Napi::TypeError::New(value.Env(), "the map takes a Buffer of " + std::to_string(size) + " bytes");
  }
  return value.As<Napi::Buffer<uint8_t>>().Data();
}

// Whether the call succeeded. Throws for anything but a missing key.
bool Found(Napi::Env env, const char* call, int result) {
  if (result < 0 && errno != ENOENT) throw SystemError{call, errno}.ToJs(env);
  return result >= 0;
}

}  // namespace

Napi::Function BpfMap::Define(Napi::Env env) {
  return DefineClass(env, "Map",
                     {InstanceMethod<&BpfMap::Get>("get"), InstanceMethod<&BpfMap::GetAll>("getAll"),
                      InstanceMethod<&BpfMap::Set>("set"), InstanceMethod<&BpfMap::Delete>("delete"),
                      InstanceMethod<&BpfMap::Keys>("keys")});
}

BpfMap::BpfMap(const Napi::CallbackInfo& info) : Napi::ObjectWrap<BpfMap>(info), fd_(info[0].ToNumber()) {
  bpf_map_info map{};
  uint32_t size = sizeof map;
  if (bpf_obj_get_info_by_fd(fd_, &map, &size)) throw SystemError{"bpf_obj_get_info_by_fd", errno}.ToJs(info.Env());
  key_size_ = map.key_size;
  value_size_ = map.value_size;
  if (map.type == BPF_MAP_TYPE_PERCPU_HASH) value_size_ = (value_size_ + 7) / 8 * 8 * libbpf_num_possible_cpus();
  Value().Set("valueSize", static_cast<double>(value_size_));
}

Napi::Value BpfMap::Get(const Napi::CallbackInfo& info) {
  auto value = Napi::Buffer<uint8_t>::New(info.Env(), value_size_);
  int result = bpf_map_lookup_elem(fd_, BytesOf(info[0], key_size_), value.Data());
  return Found(info.Env(), "bpf_map_lookup_elem", result) ? value : info.Env().Undefined();
}

Napi::Value BpfMap::GetAll(const Napi::CallbackInfo& info) {
  size_t count = info[0].As<Napi::Buffer<uint8_t>>().Length() / key_size_;
  const uint8_t* keys = BytesOf(info[0], count * key_size_);
  auto values = Napi::Buffer<uint8_t>::New(info.Env(), count * value_size_);
  for (size_t i = 0; i < count; i++) {
    uint8_t* value = values.Data() + i * value_size_;
    int result = bpf_map_lookup_elem(fd_, keys + i * key_size_, value);
    if (!Found(info.Env(), "bpf_map_lookup_elem", result)) std::fill_n(value, value_size_, 0);
  }
  return values;
}

void BpfMap::Set(const Napi::CallbackInfo& info) {
  if (bpf_map_update_elem(fd_, BytesOf(info[0], key_size_), BytesOf(info[1], value_size_), BPF_ANY)) {
    throw SystemError{"bpf_map_update_elem", errno}.ToJs(info.Env());
  }
}

void BpfMap::Delete(const Napi::CallbackInfo& info) {
  Found(info.Env(), "bpf_map_delete_elem", bpf_map_delete_elem(fd_, BytesOf(info[0], key_size_)));
}

Napi::Value BpfMap::Keys(const Napi::CallbackInfo& info) {
  auto keys = Napi::Array::New(info.Env());
  for (const uint8_t* last = nullptr;;) {
    auto key = Napi::Buffer<uint8_t>::New(info.Env(), key_size_);
    if (!Found(info.Env(), "bpf_map_get_next_key", bpf_map_get_next_key(fd_, last, key.Data()))) return keys;
    keys.Set(keys.Length(), key);
    last = key.Data();
  }
}

}  // namespace qshare
