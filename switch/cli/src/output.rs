//! Output files. Each is replaced atomically, and never overwrites an input.

use std::{
    fs::{self, File, Permissions},
    io::{self, BufWriter, Write},
    os::{
        fd::AsFd,
        unix::fs::{MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
    sync::OnceLock,
};

use anyhow::{Context, Result};
use tempfile::TempPath;

use crate::error::make_input_error;

/// A file being written. Until [`OutputFile::commit`], whatever is at its path stays as it was.
pub struct OutputFile {
    path: PathBuf,
    file: BufWriter<File>,
    /// The temporary file that `commit` renames to `path`. `None` for a pipe or a device, which is written directly.
    temp_path: Option<TempPath>,
}

/// Returns the canonical form of `path`, whose last component need not exist.
fn resolve_path(path: &Path) -> io::Result<PathBuf> {
    fs::canonicalize(path).or_else(|error| {
        let absolute = std::path::absolute(path)?;
        let (directory, name) = absolute.parent().zip(absolute.file_name()).ok_or(error)?;
        Ok(fs::canonicalize(directory)?.join(name))
    })
}

/// Compares the device and inode of `a` and `b`, or their resolved paths if either does not exist.
fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path| fs::metadata(path).map(|file| (file.dev(), file.ino()));
    match (identity(a), identity(b)) {
        (Ok(a), Ok(b)) => a == b,
        _ => resolve_path(a).is_ok_and(|a| resolve_path(b).is_ok_and(|b| a == b)),
    }
}

/// The name by which users ask for standard output.
const STANDARD_OUTPUT: &str = "-";

/// Returns a duplicate of the original standard output, and redirects descriptor 1 to standard error. Later output,
/// including that of C libraries, therefore cannot mix with what is written to the returned file.
fn take_standard_output() -> io::Result<File> {
    static ORIGINAL_STDOUT: OnceLock<File> = OnceLock::new();
    io::stdout().flush()?;
    let current_stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let original = ORIGINAL_STDOUT.get_or_init(|| current_stdout);
    // SAFETY: the call takes no pointers, and descriptor 1 stays open for those who write to it.
    if unsafe { libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO) } < 0 {
        return Err(io::Error::last_os_error());
    }
    original.try_clone()
}

impl OutputFile {
    /// Opens the output at `path`, so that an invalid path is rejected before any work is done. `used_paths` holds the
    /// paths that the command already reads or writes, and `path` is added to it.
    ///
    /// The path `-` is standard output. Whatever else the process prints then goes to standard error.
    ///
    /// A new file gets mode 0600 if other users cannot read one of the files in `used_paths`, since it may repeat their data.
    pub fn create(path: &Path, used_paths: &mut Vec<PathBuf>) -> Result<OutputFile> {
        let is_private =
            |path| fs::metadata(path).is_ok_and(|file| file.is_file() && file.mode() & 0o004 == 0);
        let new_file_mode = if used_paths.iter().any(is_private) { 0o600 } else { 0o666 };
        OutputFile::create_with_mode(path, used_paths, new_file_mode)
    }

    /// Like [`OutputFile::create`] with the same `path` and `used_paths`, but a new file always gets mode 0600.
    pub fn create_private(path: &Path, used_paths: &mut Vec<PathBuf>) -> Result<OutputFile> {
        OutputFile::create_with_mode(path, used_paths, 0o600)
    }

    /// Implements [`OutputFile::create`]. `new_file_mode` applies, before the umask, only if `path` does not exist.
    fn create_with_mode(
        path: &Path,
        used_paths: &mut Vec<PathBuf>,
        new_file_mode: u32,
    ) -> Result<OutputFile> {
        let make_error =
            |error: io::Error| make_input_error(format!("cannot write {}: {error}", path.display()));
        if path.as_os_str() == STANDARD_OUTPUT {
            if used_paths.iter().any(|other| other == path) {
                return Err(make_input_error("only one output can be `-`, which is standard output"));
            }
            used_paths.push(path.into());
            let file = BufWriter::new(take_standard_output().map_err(make_error)?);
            return Ok(OutputFile { path: path.into(), file, temp_path: None });
        }
        let existing = fs::metadata(path).ok();
        // Behind /dev/stdout may be a plain file, which must be added to and not replaced.
        let is_stream =
            path.starts_with("/dev/fd") || path.starts_with("/dev/stdout") || path.starts_with("/dev/stderr");
        if is_stream || existing.as_ref().is_some_and(|file| !file.is_file()) {
            let file = File::options().append(true).open(path).map_err(make_error)?;
            return Ok(OutputFile { path: path.into(), file: BufWriter::new(file), temp_path: None });
        }
        OutputFile::reserve_path(path, used_paths)?;
        let path = resolve_path(path).map_err(make_error)?;
        let mode = existing.map_or(new_file_mode, |file| file.mode() & 0o777);
        let temp_file = tempfile::Builder::new()
            .prefix(".fairswitch-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(path.parent().unwrap_or(&path))
            .map_err(|error| make_error(error.kind().into()))?;
        let (file, temp_path) = temp_file.into_parts();
        Ok(OutputFile { path, file: BufWriter::new(file), temp_path: Some(temp_path) })
    }

    /// Adds the output `path` to `used_paths`. Fails if `used_paths` already names the same file.
    pub fn reserve_path(path: &Path, used_paths: &mut Vec<PathBuf>) -> Result<()> {
        if used_paths.iter().any(|other| is_same_file(path, other)) {
            return Err(make_input_error(format!(
                "{} is also an input or another output: choose another file",
                path.display()
            )));
        }
        used_paths.push(path.into());
        Ok(())
    }

    /// [`OutputFile::create`] for a flag that may be absent.
    pub fn create_optional(path: Option<&Path>, used_paths: &mut Vec<PathBuf>) -> Result<Option<OutputFile>> {
        path.map(|path| OutputFile::create(path, used_paths)).transpose()
    }

    /// Flushes and syncs the file, and renames it to its final path.
    pub fn commit(mut self) -> Result<()> {
        let flush_result = self.flush();
        let finish = || -> io::Result<()> {
            flush_result?;
            let Some(temp_path) = self.temp_path else { return Ok(()) };
            self.file.get_ref().sync_all()?;
            Ok(temp_path.persist(&self.path)?)
        };
        finish().with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// Returns `error`, unless it is a broken pipe on standard output, as after `head` exits.
    fn ignore_broken_pipe(&self, error: io::Error) -> io::Result<()> {
        let is_closed_stdout =
            error.kind() == io::ErrorKind::BrokenPipe && self.path.as_os_str() == STANDARD_OUTPUT;
        if is_closed_stdout { Ok(()) } else { Err(error) }
    }

    /// Writes `text` and commits.
    pub fn commit_text(mut self, text: &str) -> Result<()> {
        self.write_all(text.as_bytes()).with_context(|| format!("cannot write {}", self.path.display()))?;
        self.commit()
    }

    /// Writes `value` as JSON and commits.
    pub fn commit_json(self, value: &impl serde::Serialize) -> Result<()> {
        self.commit_text(&(serde_json::to_string_pretty(value)? + "\n"))
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes).or_else(|error| self.ignore_broken_pipe(error).map(|()| bytes.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush().or_else(|error| self.ignore_broken_pipe(error))
    }
}
