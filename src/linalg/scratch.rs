//! Work space that each thread keeps between calls, so that kernels do not allocate.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

thread_local! {
    static SPARE: RefCell<Vec<Vec<f64>>> = const { RefCell::new(Vec::new()) };
}

/// Values in a cache line, which is also the widest vector register.
const LINE: usize = 8;

/// A buffer that starts on a cache line, and goes back to its thread when dropped.
pub struct Scratch {
    buffer: Vec<f64>,
    start: usize,
    len: usize,
}

/// `len` values, left over from earlier use.
pub fn take(len: usize) -> Scratch {
    let needed = len + LINE;
    let mut buffer = SPARE.with_borrow_mut(|spare| {
        // The smallest that fits; failing that, any, so that the pool does not grow for ever.
        let fitting = (0..spare.len()).filter(|&i| spare[i].len() >= needed);
        match fitting.min_by_key(|&i| spare[i].len()) {
            Some(best) => spare.swap_remove(best),
            None => spare.pop().unwrap_or_default(),
        }
    });
    if buffer.len() < needed {
        buffer = vec![0.0; needed];
    }
    let start = buffer.as_ptr().align_offset(LINE * size_of::<f64>()).min(LINE);
    Scratch { buffer, start, len }
}

pub fn zeros(len: usize) -> Scratch {
    let mut scratch = take(len);
    scratch.fill(0.0);
    scratch
}

impl Drop for Scratch {
    fn drop(&mut self) {
        SPARE.with_borrow_mut(|spare| spare.push(std::mem::take(&mut self.buffer)));
    }
}

impl Deref for Scratch {
    type Target = [f64];

    fn deref(&self) -> &[f64] {
        &self.buffer[self.start..][..self.len]
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut [f64] {
        &mut self.buffer[self.start..][..self.len]
    }
}
