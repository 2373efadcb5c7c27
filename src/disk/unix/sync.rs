//! The strongest sync that the file system offers.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::Once;

use rustix::fs::{self, Access, AtFlags, OFlags};
use rustix::io::{Errno, retry_on_intr};

use super::handle::Handle;

/// `fdatasync` on Linux, which covers the length too; `F_FULLFSYNC` on macOS.
pub(super) fn file(file: &File) -> io::Result<()> {
    or_plain_fsync(file, file.sync_data())
}

pub(super) fn directory(directory: &File) -> io::Result<()> {
    or_plain_fsync(directory, directory.sync_all())
}

/// A sync that was turned down as unknown has touched no page, so this is no retry of a failed one.
fn or_plain_fsync(file: &File, result: io::Result<()>) -> io::Result<()> {
    static WARNING: Once = Once::new();
    if !result.as_ref().is_err_and(is_unsupported) {
        return result;
    }
    retry_on_intr(|| fs::fsync(file))?;
    WARNING.call_once(|| {
        tracing::warn!(
            "this file system lacks the usual sync, so a plain fsync is used; on macOS that \
             leaves writes in the drive's cache, where a power loss can take them"
        );
    });
    Ok(())
}

fn is_unsupported(error: &io::Error) -> bool {
    let unsupported = [Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOTTY, Errno::INVAL, Errno::NOSYS];
    Errno::from_io_error(error).is_some_and(|errno| unsupported.contains(&errno))
}

/// Any ancestor may be new, made by this process or by one that was killed before it synced.
pub(super) fn parents(handle: &Handle) -> io::Result<()> {
    let mut below = fs::fstat(handle)?;
    let mut path = "..".to_owned();
    // What we cannot even look at, we did not create.
    while let Ok(parent) = fs::statat(handle, &path, AtFlags::empty()) {
        let is_past_the_top = parent.st_dev != below.st_dev || parent.st_ino == below.st_ino;
        if is_past_the_top {
            break;
        }
        match handle.open_directory(&path, OFlags::empty()) {
            Ok(parent) => directory(&parent)?,
            Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error),
            // A drop box: we may have made a name in it, but cannot open it to sync that.
            Err(_) if fs::accessat(handle, &path, Access::WRITE_OK, AtFlags::empty()).is_ok() => {
                return whole_file_system(handle);
            }
            Err(_) => {}
        }
        below = parent;
        path += "/..";
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn whole_file_system(handle: &Handle) -> io::Result<()> {
    Ok(fs::syncfs(handle)?)
}

#[cfg(not(target_os = "linux"))]
fn whole_file_system(_: &Handle) -> io::Result<()> {
    fs::sync();
    tracing::warn!(
        "a parent of the new log's directory cannot be opened to sync it, so a power loss in the \
         next moments can take the whole directory"
    );
    Ok(())
}
