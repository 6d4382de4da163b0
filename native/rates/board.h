#pragma once

#include <cstdint>

extern "C" {
#include "../bpf/board.h"
}

namespace qshare {

constexpr uint64_t kMs = 1000000;

// Maps the programs' board into this process.
class Board {
 public:
  explicit Board(int map_fd);
  ~Board();
  Board(const Board&) = delete;
  Board& operator=(const Board&) = delete;

  qs_board& operator*() const { return *board_; }

  // Leaves the programs as they are without a controller.
  void Clear() const;

 private:
  qs_board* board_;
};

}  // namespace qshare
