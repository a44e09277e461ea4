//! Refuses work that cannot fit in memory, where an allocation would abort the process.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use crate::error::{Result, bail};

/// The machine's memory or the container's limit, in bytes; 64 GiB where neither is known.
static AVAILABLE: LazyLock<f64> = LazyLock::new(|| {
    let first_number = |path: &str| -> Option<f64> {
        std::fs::read_to_string(path).ok()?.split_whitespace().find_map(|word| word.parse().ok())
    };
    let machine = first_number("/proc/meminfo").map_or(64.0 * 2f64.powi(30), |kib| kib * 1024.0);
    first_number("/sys/fs/cgroup/memory.max").map_or(machine, |limit| limit.min(machine))
});

/// Whether this many numbers fit. Counts are floating point, so that products cannot overflow.
pub fn fits(numbers: f64) -> bool {
    8.0 * numbers <= *AVAILABLE
}

thread_local! {
    static TALLY: RefCell<Option<BTreeMap<String, f64>>> = const { RefCell::new(None) };
}

/// Also returns the bytes that `work` required, added up over their purposes.
pub fn tallied<T>(work: impl FnOnce() -> T) -> (T, f64) {
    TALLY.set(Some(BTreeMap::new()));
    (work(), 8.0 * TALLY.take().unwrap_or_default().values().sum::<f64>())
}

pub fn require(numbers: f64, what: &str, advice: &str) -> Result<()> {
    TALLY.with_borrow_mut(|tally| tally.as_mut().map(|tally| tally.insert(what.into(), numbers)));
    if !fits(numbers) {
        let (needed, available) = (8.0 * numbers / 1e9, *AVAILABLE / 1e9);
        bail!(Invalid, "{what} needs {needed:.1} GB of memory, and there are {available:.1} GB; {advice}");
    }
    Ok(())
}
