#include "htb.h"

#include <linux/gen_stats.h>
#include <linux/pkt_sched.h>
#include <linux/rtnetlink.h>
#include <sys/socket.h>

#include <algorithm>
#include <cstring>

namespace qshare {
namespace {

// The replies to so many requests fit in a socket's default buffer.
constexpr size_t kBatch = 24;
constexpr size_t kReplyBytes = 1024;
// The kernel sizes the pages of a dump to the reader's buffer, up to this.
constexpr size_t kPageBytes = 32768;
// A dump costs about this part of a request for each class.
constexpr size_t kDumpPart = 3;

constexpr uint32_t kTickNs = 64;
constexpr uint16_t kLeastFrameBytes = 60;
constexpr uint32_t kQuantumBytes = 65536;
// Sending at its own rate would pass its parent's ceiling by, so a class has next to none and borrows the rest.
constexpr uint64_t kOwnBytesPerSecond = 125;

// TBF splits a GSO packet that is above its burst, and drops any other. So the burst must pass a jumbo frame.
constexpr uint32_t kSplitAboveBytes = 9400;
constexpr uint32_t kNeverSplitBytes = 8 << 20;
constexpr uint64_t kUnlimitedBytesPerSecond = 1ULL << 50;

// fq_codel is there to keep flows apart. Its usual target leaves each of many flows a tiny window, and many resends.
constexpr uint32_t kCodelFlows = 128, kCodelTargetUs = 200000, kFrameBytes = 1514;

// The major number of a class's TBF is the class's minor, as in src/agent/datapath/bpf/leaves.ts.
uint32_t SplitterOf(const HtbClass& htb) { return TC_H_MIN(htb.handle) << 16; }

tc_ratespec RateOf(uint64_t bytes_per_second) {
  tc_ratespec rate{};
  rate.linklayer = TC_LINKLAYER_ETHERNET;
  rate.mpu = kLeastFrameBytes;
  rate.rate = std::min<uint64_t>(bytes_per_second, UINT32_MAX);
  return rate;
}

const rtattr* Find(const void* attributes, int length, uint16_t type) {
  for (auto each = static_cast<const rtattr*>(attributes); RTA_OK(each, length); each = RTA_NEXT(each, length)) {
    if ((each->rta_type & NLA_TYPE_MASK) == type) return each;
  }
  return nullptr;
}

template <typename Struct>
Struct Statistic(const rtattr* statistics, uint16_t type) {
  Struct value{};
  const rtattr* found = statistics ? Find(RTA_DATA(statistics), RTA_PAYLOAD(statistics), type) : nullptr;
  if (found) memcpy(&value, RTA_DATA(found), std::min<size_t>(sizeof value, RTA_PAYLOAD(found)));
  return value;
}

void Lose(HtbClass& htb) {
  htb.exists = htb.has_counts = false;
  htb.backlog_bytes = 0;
}

// The reply describes the class, or is an error.
void Take(HtbClass& htb, const nlmsghdr& reply) {
  auto tc = static_cast<const tcmsg*>(NLMSG_DATA(&reply));
  if (reply.nlmsg_type != RTM_NEWTCLASS || (htb.parent && tc->tcm_parent != htb.parent)) return Lose(htb);
  const rtattr* statistics = Find(TCA_RTA(tc), TCA_PAYLOAD(&reply), TCA_STATS2);
  auto sent = Statistic<gnet_stats_basic>(statistics, TCA_STATS_BASIC);
  auto queue = Statistic<gnet_stats_queue>(statistics, TCA_STATS_QUEUE);
  // A lower count is that of a class which has been made anew.
  if (htb.has_counts && sent.bytes >= htb.sent_bytes) {
    htb.gained_bytes += sent.bytes - htb.sent_bytes;
    htb.gained_frames += sent.packets - htb.sent_frames;
    htb.gained_drops += queue.drops - htb.drops;
  }
  htb.exists = htb.has_counts = true;
  htb.sent_bytes = sent.bytes;
  htb.sent_frames = sent.packets;
  htb.drops = queue.drops;
  htb.backlog_bytes = queue.backlog;
  htb.is_over_ceil = static_cast<int32_t>(Statistic<tc_htb_xstats>(statistics, TCA_STATS_APP).ctokens) < 0;
}

}  // namespace

Htb::Htb() : socket_(NETLINK_ROUTE), replies_(std::max(kPageBytes, kBatch * kReplyBytes)) {
  socket_.Enable(NETLINK_CAP_ACK);
}

void Htb::Read(HtbClass& htb) { readings_[htb.ifindex].wanted.push_back(&htb); }

void Htb::Make(HtbClass& htb, uint64_t ceil_bps, uint64_t burst_ns, Leaf leaf) {
  htb = {htb.ifindex, htb.handle, htb.parent};
  htb.exists = htb.has_counts = true;
  Begin(nullptr, RTM_DELTCLASS, 0, htb.ifindex, htb.handle, 0);
  WriteClass(htb, NLM_F_CREATE, ceil_bps, burst_ns);
  // Without TBF in the kernel, the class works with the FIFO that it came with.
  constexpr uint16_t kCreate = NLM_F_CREATE | NLM_F_REPLACE;
  if (has_fq_codel_) {
    WriteSplitter(htb, kCreate, leaf, nullptr);
    if (*has_fq_codel_) WriteCodel(htb, kCreate, leaf, nullptr);
    return;
  }
  // Asking for a kind that is missing makes the kernel look for a module, so that is tried only once.
  HtbClass splitter = htb, codel = htb;
  WriteSplitter(htb, kCreate, leaf, &splitter);
  WriteCodel(htb, kCreate, leaf, &codel);
  Exchange();
  if (splitter.exists) has_fq_codel_ = codel.exists;
}

void Htb::SetCeil(HtbClass& htb, uint64_t ceil_bps, uint64_t burst_ns) { WriteClass(htb, 0, ceil_bps, burst_ns); }

void Htb::SetLeaf(HtbClass& htb, Leaf leaf) {
  WriteSplitter(htb, 0, leaf, nullptr);
  if (has_fq_codel_.value_or(false)) WriteCodel(htb, 0, leaf, nullptr);
}

void Htb::WriteClass(HtbClass& htb, uint16_t flags, uint64_t ceil_bps, uint64_t burst_ns) {
  uint64_t ceil = std::max(ceil_bps / 8, kOwnBytesPerSecond);
  tc_htb_opt options{};
  options.rate = RateOf(kOwnBytesPerSecond);
  options.ceil = RateOf(ceil);
  options.cbuffer = std::min<uint64_t>(burst_ns / kTickNs, INT32_MAX);
  options.quantum = kQuantumBytes;
  Begin(&htb, RTM_NEWTCLASS, flags, htb.ifindex, htb.handle, htb.parent);
  size_t start = BeginOptions("htb");
  Put(TCA_HTB_PARMS, &options, sizeof options);
  Put(TCA_HTB_CEIL64, &ceil, sizeof ceil);
  EndOptions(start);
}

void Htb::WriteSplitter(const HtbClass& htb, uint16_t flags, Leaf leaf, HtbClass* blamed) {
  uint32_t burst_bytes = leaf.splits ? kSplitAboveBytes : kNeverSplitBytes;
  tc_tbf_qopt options{};
  options.rate = RateOf(kUnlimitedBytesPerSecond);
  options.limit = leaf.limit_bytes;
  options.buffer = 1;
  Begin(blamed, RTM_NEWQDISC, flags, htb.ifindex, SplitterOf(htb), htb.handle);
  size_t start = BeginOptions("tbf");
  Put(TCA_TBF_PARMS, &options, sizeof options);
  Put(TCA_TBF_RATE64, &kUnlimitedBytesPerSecond, sizeof kUnlimitedBytesPerSecond);
  Put(TCA_TBF_BURST, &burst_bytes, sizeof burst_bytes);
  EndOptions(start);
}

void Htb::WriteCodel(const HtbClass& htb, uint16_t flags, Leaf leaf, HtbClass* blamed) {
  auto put = [this](uint16_t type, uint32_t value) { Put(type, &value, sizeof value); };
  Begin(blamed, RTM_NEWQDISC, flags, htb.ifindex, 0, SplitterOf(htb) + 1);
  size_t start = BeginOptions("fq_codel");
  if (flags & NLM_F_CREATE) put(TCA_FQ_CODEL_FLOWS, kCodelFlows);
  put(TCA_FQ_CODEL_TARGET, kCodelTargetUs);
  put(TCA_FQ_CODEL_INTERVAL, 2 * kCodelTargetUs);
  put(TCA_FQ_CODEL_ECN, 0);
  put(TCA_FQ_CODEL_QUANTUM, leaf.splits ? kFrameBytes : kQuantumBytes / 4);
  put(TCA_FQ_CODEL_DROP_BATCH_SIZE, 1);
  // A segment pins about half as much again as its length.
  put(TCA_FQ_CODEL_MEMORY_LIMIT, leaf.splits ? leaf.limit_bytes / 2 * 3 : leaf.limit_bytes);
  EndOptions(start);
}

void Htb::Begin(HtbClass* blamed, uint16_t type, uint16_t flags, uint32_t ifindex, uint32_t handle, uint32_t parent) {
  if (subjects_.size() == kBatch) Exchange();
  uint32_t sequence = subjects_.size();
  struct {
    nlmsghdr header;
    tcmsg tc;
  } request{{sizeof request, type, static_cast<uint16_t>(NLM_F_REQUEST | flags), sequence, 0},
            {AF_UNSPEC, 0, 0, static_cast<int>(ifindex), handle, parent, 0}};
  subjects_.push_back(blamed);
  last_request_ = requests_.size();
  requests_.resize(last_request_ + sizeof request);
  memcpy(&requests_[last_request_], &request, sizeof request);
}

void Htb::Put(uint16_t type, const void* data, size_t size) {
  size_t start = requests_.size();
  requests_.resize(start + RTA_SPACE(size));
  *reinterpret_cast<rtattr*>(&requests_[start]) = {static_cast<uint16_t>(RTA_LENGTH(size)), type};
  if (size) memcpy(&requests_[start + RTA_LENGTH(0)], data, size);
  reinterpret_cast<nlmsghdr*>(&requests_[last_request_])->nlmsg_len = requests_.size() - last_request_;
}

size_t Htb::BeginOptions(const char* kind) {
  Put(TCA_KIND, kind, strlen(kind) + 1);
  size_t start = requests_.size();
  Put(TCA_OPTIONS, nullptr, 0);
  return start;
}

void Htb::EndOptions(size_t start) { reinterpret_cast<rtattr*>(&requests_[start])->rta_len = requests_.size() - start; }

void Htb::Flush() {
  for (auto& [ifindex, reading] : readings_) {
    if (reading.wanted.size() > kBatch && kDumpPart * reading.wanted.size() > reading.class_count) {
      Dump(ifindex, reading);
    } else {
      // Older kernels answer only a request that asks for an echo.
      for (HtbClass* htb : reading.wanted) Begin(htb, RTM_GETTCLASS, NLM_F_ECHO, ifindex, htb->handle, 0);
    }
    reading.wanted.clear();
  }
  Exchange();
}

void Htb::Dump(uint32_t ifindex, Reading& reading) {
  std::vector<HtbClass*>& wanted = reading.wanted;
  auto is_before = [](const HtbClass* htb, uint32_t handle) { return htb->handle < handle; };
  std::sort(wanted.begin(), wanted.end(), [&](auto one, auto other) { return is_before(one, other->handle); });
  for (HtbClass* htb : wanted) htb->exists = false;
  Exchange();
  Begin(nullptr, RTM_GETTCLASS, NLM_F_DUMP, ifindex, 0, TC_H_MAJ(wanted[0]->handle));
  Send();
  subjects_.clear();
  reading.class_count = 0;
  // Each page is ready once the last has been taken.
  for (int length; (length = recv(socket_.fd(), replies_.data(), kPageBytes, MSG_DONTWAIT)) > 0;) {
    for (auto reply = reinterpret_cast<nlmsghdr*>(replies_.data()); NLMSG_OK(reply, length);
         reply = NLMSG_NEXT(reply, length)) {
      if (reply->nlmsg_type != RTM_NEWTCLASS) continue;
      uint32_t handle = static_cast<const tcmsg*>(NLMSG_DATA(reply))->tcm_handle;
      auto found = std::lower_bound(wanted.begin(), wanted.end(), handle, is_before);
      if (found != wanted.end() && (*found)->handle == handle) Take(**found, *reply);
      reading.class_count++;
    }
  }
  for (HtbClass* htb : wanted) {
    if (!htb->exists) Lose(*htb);
  }
}

void Htb::Send() {
  if (send(socket_.fd(), requests_.data(), requests_.size(), 0) < 0) {
    for (HtbClass* htb : subjects_) {
      if (htb) Lose(*htb);
    }
  }
  requests_.clear();
}

// The kernel has answered every request by the time that send() returns.
void Htb::Exchange() {
  if (subjects_.empty()) return;
  iovec buffers[kBatch];
  mmsghdr messages[kBatch]{};
  for (size_t i = 0; i < kBatch; i++) {
    buffers[i] = {&replies_[i * kReplyBytes], kReplyBytes};
    messages[i].msg_hdr.msg_iov = &buffers[i];
    messages[i].msg_hdr.msg_iovlen = 1;
  }
  Send();
  int count = recvmmsg(socket_.fd(), messages, kBatch, MSG_DONTWAIT, nullptr);
  for (int i = 0; i < count; i++) {
    auto reply = static_cast<const nlmsghdr*>(buffers[i].iov_base);
    if (!NLMSG_OK(reply, messages[i].msg_len) || reply->nlmsg_seq >= subjects_.size()) continue;
    if (HtbClass* htb = subjects_[reply->nlmsg_seq]) Take(*htb, *reply);
  }
  subjects_.clear();
}

}  // namespace qshare
