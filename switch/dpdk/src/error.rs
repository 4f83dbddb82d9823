//! Converts DPDK's error codes to errors that include its log messages.

use std::ffi::{CStr, c_int};

use crate::log;

/// Returns an error of the form `context: cause`. The cause is DPDK's logged error messages if there are any, and
/// otherwise the description of `errno`.
pub(crate) fn make_dpdk_error(context: impl std::fmt::Display, errno: c_int) -> anyhow::Error {
    // SAFETY: `rte_strerror` returns a NUL-terminated string that lives until this thread's next call.
    let cause = unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(errno.abs())) }.to_string_lossy().into_owned();
    anyhow::anyhow!("{context}: {}", log::take_errors().unwrap_or(cause))
}

/// Converts a negative `code`, which is an errno, to an error that starts with `context`. Clears the logged messages.
pub(crate) fn check_return_code(code: c_int, context: impl std::fmt::Display) -> anyhow::Result<()> {
    if code < 0 {
        return Err(make_dpdk_error(context, code));
    }
    log::take_errors();
    Ok(())
}

/// Returns this thread's `rte_errno`.
pub(crate) fn get_errno() -> c_int {
    // SAFETY: reads a thread-local variable.
    unsafe { dpdk_sys::fs_errno() }
}
