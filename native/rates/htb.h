#pragma once

#include <linux/netlink.h>

#include <cstddef>
#include <cstdint>
#include <optional>
#include <unordered_map>
#include <vector>

#include "../socket.h"

namespace qshare {

// One class of one link's HTB. The requests below keep it as the kernel has it.
struct HtbClass {
  uint32_t ifindex = 0, handle = 0, parent = 0;
  bool exists = false;
  // What it has sent and dropped since these were last zeroed.
  uint64_t gained_bytes = 0, gained_frames = 0, gained_drops = 0;
  uint32_t backlog_bytes = 0;
  bool is_over_ceil = false;

  // The kernel's counts at the last reading, if there has been one.
  bool has_counts = false;
  uint64_t sent_bytes = 0;
  uint32_t sent_frames = 0, drops = 0;
};

// A TBF that only splits GSO packets, around fq_codel, or a byte FIFO where the kernel lacks that.
struct Leaf {
  uint32_t limit_bytes = 0;
  bool splits = false;
};

// Requests to HTB over rtnetlink, many to a system call. A class must stay where it is until Flush(), and
// has `exists` cleared if the kernel refuses a request for it.
class Htb {
 public:
  Htb();

  void Read(HtbClass& htb);
  // In place of any class that has its handle.
  void Make(HtbClass& htb, uint64_t ceil_bps, uint64_t burst_ns, Leaf leaf);
  void SetCeil(HtbClass& htb, uint64_t ceil_bps, uint64_t burst_ns);
  void SetLeaf(HtbClass& htb, Leaf leaf);
  void Flush();

 private:
  struct Reading {
    std::vector<HtbClass*> wanted;
    size_t class_count = 0;  // of the link, at its last dump
  };

  void Begin(HtbClass* blamed, uint16_t type, uint16_t flags, uint32_t ifindex, uint32_t handle, uint32_t parent);
  void Put(uint16_t type, const void* data, size_t size);
  void EndOptions(size_t start);
  size_t BeginOptions(const char* kind);
  void WriteClass(HtbClass& htb, uint16_t flags, uint64_t ceil_bps, uint64_t burst_ns);
  void WriteSplitter(const HtbClass& htb, uint16_t flags, Leaf leaf, HtbClass* blamed);
  void WriteCodel(const HtbClass& htb, uint16_t flags, Leaf leaf, HtbClass* blamed);
  void Send();
  void Exchange();
  void Dump(uint32_t ifindex, Reading& reading);

  Socket socket_;
  std::vector<uint8_t> requests_, replies_;
  size_t last_request_ = 0;
  // By the sequence number of a request, and null where its failure means nothing.
  std::vector<HtbClass*> subjects_;
  std::unordered_map<uint32_t, Reading> readings_;  // by ifindex
  std::optional<bool> has_fq_codel_;
};

}  // namespace qshare
