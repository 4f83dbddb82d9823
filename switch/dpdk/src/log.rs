//! Redirects DPDK's log to `tracing` at debug level, and keeps its latest error messages to explain a failed call.

use std::{
    ffi::{c_char, c_void},
    ptr,
    sync::{Mutex, PoisonError},
};

const MAX_ERROR_LINES: usize = 3;

static ERROR_LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// glibc's `cookie_io_functions_t`.
#[repr(C)]
struct CookieFunctions {
    read: *const c_void,
    write: unsafe extern "C" fn(*mut c_void, *const c_char, usize) -> isize,
    seek: *const c_void,
    close: *const c_void,
}

unsafe extern "C" {
    static mut stdout: *mut libc::FILE;
    static mut stderr: *mut libc::FILE;
    fn fopencookie(cookie: *mut c_void, mode: *const c_char, functions: CookieFunctions) -> *mut libc::FILE;
}

/// The write callback of the log stream: logs each line of `bytes`, and stores error messages for [`take_errors`].
unsafe extern "C" fn write_log(_: *mut c_void, bytes: *const c_char, length: usize) -> isize {
    // SAFETY: stdio passes a buffer of `length` bytes.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(bytes.cast(), length) });
    // SAFETY: reads a thread-local variable, which DPDK sets before it writes a message.
    let is_error = unsafe { dpdk_sys::rte_log_cur_msg_loglevel() } <= dpdk_sys::RTE_LOG_ERR as i32;
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::debug!("dpdk: {line}");
        let mut error_lines = ERROR_LINES.lock().unwrap_or_else(PoisonError::into_inner);
        // The first lines name the cause; later ones only say that its callers failed too.
        if is_error && error_lines.len() < MAX_ERROR_LINES {
            let message = line.rsplit_once("(): ").map_or(line, |(_, message)| message);
            error_lines.push(message.trim_start_matches("EAL: ").trim_end_matches('.').to_owned());
        }
    }
    length as isize
}

unsafe extern "C" fn discard_output(_: *mut c_void, _: *const c_char, length: usize) -> isize {
    length as isize
}

/// Opens a stdio stream that passes its output to `write`. The stream is never closed.
fn open_cookie_stream(
    write: unsafe extern "C" fn(*mut c_void, *const c_char, usize) -> isize,
) -> Option<*mut libc::FILE> {
    let functions = CookieFunctions { read: ptr::null(), write, seek: ptr::null(), close: ptr::null() };
    // SAFETY: the structure has glibc's layout.
    Some(unsafe { fopencookie(ptr::null_mut(), c"w".as_ptr(), functions) }).filter(|file| !file.is_null())
}

/// Redirects DPDK's log permanently, and returns the result of `start`. Unless `prints_usage` is set, C's `stdout` is
/// discarded and `stderr` is logged during `start`, which hides DPDK's usage text after an invalid argument.
pub(super) fn redirect_log<T>(prints_usage: bool, start: impl FnOnce() -> T) -> T {
    let Some((log, null_stream)) = open_cookie_stream(write_log).zip(open_cookie_stream(discard_output))
    else {
        return start();
    };
    // SAFETY: both streams stay valid. glibc lets its standard streams be assigned, and only DPDK uses them.
    unsafe {
        dpdk_sys::rte_openlog_stream(log.cast());
        let saved_stdout = stdout;
        let saved_stderr = stderr;
        if !prints_usage {
            stdout = null_stream;
            stderr = log;
        }
        let result = start();
        libc::fflush(log);
        stdout = saved_stdout;
        stderr = saved_stderr;
        result
    }
}

/// Returns and clears the stored DPDK error messages (the first `MAX_ERROR_LINES` since the last call), joined into one
/// line. Returns `None` if there are none.
pub(super) fn take_errors() -> Option<String> {
    let error_lines = std::mem::take(&mut *ERROR_LINES.lock().unwrap_or_else(PoisonError::into_inner));
    (!error_lines.is_empty()).then(|| error_lines.join("; "))
}
