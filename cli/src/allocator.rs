//! glibc's allocator, set up for video and for sled.

#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout, System},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

/// Each sled database has zeroed tables of this size and of twice that, and uses a page of each.
const TABLE_BYTES: usize = 2 << 20;
/// Holes in the heap are given back every fifth tick, or at the next if this much was freed in large blocks.
const TICK: Duration = Duration::from_millis(200);
const BURST_BYTES: usize = 16 << 20;
const LARGE_BYTES: usize = 1 << 20;

static FREED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Has the kernel zero those tables as they are used. Writing the zeros would cost 6 MB for each database.
struct Sparse;

#[global_allocator]
static ALLOCATOR: Sparse = Sparse;

// SAFETY: every block comes from `System` and goes back to it, with the caller's layout.
unsafe impl GlobalAlloc for Sparse {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() >= LARGE_BYTES {
            FREED_BYTES.fetch_add(layout.size(), Relaxed);
        }
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if ![TABLE_BYTES, 2 * TABLE_BYTES].contains(&layout.size()) {
            return unsafe { System.alloc_zeroed(layout) };
        }
        let block = unsafe { System.alloc(layout) };
        if block.is_null() {
            return block;
        }
        // SAFETY: it takes an integer, and allocates nothing.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let head = block.addr().wrapping_neg() % page;
        let middle = (layout.size() - head) / page * page;
        // SAFETY: all three parts lie within the block. The heap is private and anonymous, so pages
        // that are given back read as zeros.
        unsafe {
            let is_zeroed = libc::madvise(block.add(head).cast(), middle, libc::MADV_DONTNEED) == 0;
            let tail = if is_zeroed { head + middle } else { head };
            block.write_bytes(0, head);
            block.add(tail).write_bytes(0, layout.size() - tail);
        }
        block
    }
}

/// Segments and sled's buffers are large and short-lived. A fresh mapping for each costs more in
/// page faults than all the rest of recording, so they come from the heap. glibc seldom shrinks
/// that, and would keep eight for each core; so it gets one, and gives its holes back.
pub(crate) fn tune() {
    let settings = [
        (libc::M_MMAP_THRESHOLD, 8 << 20),
        (libc::M_TRIM_THRESHOLD, 64 << 20),
        (libc::M_ARENA_MAX, 1),
    ];
    for (setting, value) in settings {
        // SAFETY: it takes two integers, and no other thread is running yet.
        unsafe { libc::mallopt(setting, value) };
    }
    std::thread::spawn(|| {
        for tick in (0..5).cycle() {
            std::thread::sleep(TICK);
            if FREED_BYTES.swap(0, Relaxed) >= BURST_BYTES || tick == 0 {
                // SAFETY: it takes an integer, and locks what it touches.
                unsafe { libc::malloc_trim(4 << 20) };
            }
        }
    });
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_table_is_zero_where_the_heap_was_not() {
        super::tune();
        for _ in 0..8 {
            drop(std::hint::black_box(vec![7u8; 3 * super::TABLE_BYTES]));
            assert!(
                std::hint::black_box(vec![0u8; super::TABLE_BYTES]).iter().all(|byte| *byte == 0)
            );
        }
    }
}
