//! Raw bindings to the system's DPDK. The safe wrappers are in the `fairswitch-dpdk` crate.
//!
//! ```
//! // SAFETY: It needs no initialisation, and returns a string that ends in NUL.
//! let message = unsafe { std::ffi::CStr::from_ptr(dpdk_sys::rte_strerror(2)) };
//! assert_eq!(message, c"No such file or directory");
//! ```

#![allow(non_camel_case_types, non_snake_case, non_upper_case_globals, unsafe_op_in_unsafe_fn)]
#![allow(clippy::all)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
