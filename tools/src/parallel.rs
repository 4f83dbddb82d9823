//! Runs independent jobs on rayon's thread pool, with a progress display.

use std::sync::Mutex;

use anyhow::Result;
use rayon::iter::{ParallelBridge, ParallelIterator};

use crate::progress::ProgressDisplay;

/// Calls `job` for each index in `0..job_count`, and passes the index and the output to `consume` in order of
/// completion. The progress display shows `label`.
///
/// Jobs start in index order, and stop being started after a failure. The error is that of the lowest failed index, so
/// it does not depend on the number of cores.
pub(crate) fn run_jobs<T>(
    label: String,
    job_count: usize,
    job: impl Fn(usize) -> Result<T> + Sync,
    consume: impl FnMut(usize, T) + Send,
) -> Result<()> {
    const NOT_POISONED: &str = "no thread panics with the lock held";
    let progress = ProgressDisplay::new(label, job_count);
    let consume = Mutex::new(consume);
    let errors = Mutex::new(Vec::new());
    // `par_bridge` hands out indices in order, whereas `into_par_iter` would split the range.
    (0..job_count).par_bridge().try_for_each(|index| match progress.run_job(|| job(index)) {
        Ok(output) => {
            (*consume.lock().expect(NOT_POISONED))(index, output);
            Some(())
        }
        Err(error) => {
            errors.lock().expect(NOT_POISONED).push((index, error));
            None
        }
    });
    match errors.into_inner().expect(NOT_POISONED).into_iter().min_by_key(|&(index, _)| index) {
        Some((_, error)) => Err(error),
        None => Ok(()),
    }
}

/// Returns the output of `job` for each index in `0..job_count`, in index order, or the error of the lowest failed
/// index. The progress display shows `label` and `job_count`.
pub(crate) fn map_jobs<T: Send>(
    label: &str,
    job_count: usize,
    job: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let label = format!("{label}, {job_count} run{}", if job_count == 1 { "" } else { "s" });
    let mut outputs = Vec::with_capacity(job_count);
    run_jobs(label, job_count, job, |index, output| outputs.push((index, output)))?;
    outputs.sort_by_key(|&(index, _)| index);
    Ok(outputs.into_iter().map(|(_, output)| output).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn outputs_are_in_index_order() {
        assert_eq!(map_jobs("test", 1000, Ok).unwrap(), Vec::from_iter(0..1000));
    }

    #[test]
    fn error_is_that_of_lowest_failed_index() {
        let job = |index| if index < 500 { Ok(()) } else { Err(anyhow::anyhow!("job {index}")) };
        assert_eq!(map_jobs("test", 1000, job).unwrap_err().to_string(), "job 500");
    }
}
