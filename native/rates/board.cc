#include "board.h"

#include <sys/mman.h>

#include <cerrno>
#include <cstring>

#include "../system_error.h"

namespace qshare {

Board::Board(int map_fd) {
  void* memory = mmap(nullptr, sizeof(qs_board), PROT_READ | PROT_WRITE, MAP_SHARED, map_fd, 0);
  if (memory == MAP_FAILED) throw SystemError{"mmap", errno};
  board_ = static_cast<qs_board*>(memory);
}

Board::~Board() { munmap(board_, sizeof(qs_board)); }

// What makes the programs use the lanes comes before the lanes.
void Board::Clear() const { memset(board_, 0, sizeof(qs_board)); }

}  // namespace qshare
