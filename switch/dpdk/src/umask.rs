//! Creating files with mode 0600. For a socket that a driver binds, only the umask can do that atomically.

use rustix::{fs::Mode, process::umask};

/// While it exists, the process creates files with mode 0600 at most. Dropping it restores the previous umask.
pub struct PrivateUmask(Mode);

impl PrivateUmask {
    /// Sets the umask of the whole process to 0177, and returns the guard that restores it.
    pub fn set() -> PrivateUmask {
        PrivateUmask(umask(Mode::from_raw_mode(0o177)))
    }
}

impl Drop for PrivateUmask {
    fn drop(&mut self) {
        umask(self.0);
    }
}
