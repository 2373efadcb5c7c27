//! Calls that must fail, and what a program can tell from the error.

use std::error::Error as _;
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::{fs, io};

use tempfile::tempdir;
use walnode::{Error, ErrorKind, Log, Offset, Options, ReadOnlyLog, Store};

use crate::{History, eventually, small_store};

#[test]
fn an_empty_path_is_not_the_working_directory() {
    let errors = [
        ReadOnlyLog::open("").unwrap_err(),
        walnode::verify("").unwrap_err(),
        Log::open("", Options::default()).unwrap_err(),
        Store::<History>::open("", small_store()).unwrap_err(),
    ];
    for error in errors {
        assert!(
            error.kind() == ErrorKind::Misuse && error.to_string().contains("empty"),
            "{error}"
        );
    }
}

#[test]
fn a_store_on_a_log_that_was_truncated_names_the_cause() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, Options::default()).unwrap();
    log.append_batch(&["a", "b"]).and_then(|_| log.truncate_before(Offset(1))).unwrap();
    drop(log);
    let error = Store::<History>::open(&directory, small_store()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::WrongOwner);
    assert!(error.to_string().contains("`truncate_before`"), "{error}");
    assert_eq!(Log::open(&directory, Options::default()).unwrap().read(Offset(1)).unwrap(), b"b");
}

#[test]
fn a_wait_for_an_entry_that_was_removed_fails() {
    for cut in [Log::truncate_from, Log::restart_at] {
        let directory = tempdir().unwrap();
        let log = Log::open(&directory, Options::default()).unwrap();
        let [kept, removed, next] = ["a", "b", "c"].map(|payload| log.submit(payload).unwrap());
        cut(&log, removed).unwrap();
        assert!(matches!(log.wait(removed), Err(Error::NotFound { .. })));
        assert_eq!(log.append("other").unwrap(), removed);
        assert!(matches!(log.wait(removed), Err(Error::Truncated { .. })));
        assert_eq!(log.read(removed).unwrap(), b"other");
        log.wait(kept).unwrap();
        assert_eq!(log.submit("again").unwrap(), next);
        log.wait(next).unwrap();
    }
}

#[test]
fn an_async_append_that_was_removed_before_it_was_ready_fails() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, Options::default()).unwrap();
    let mut context = Context::from_waker(Waker::noop());
    // Now and then the commit wins the race, and the first poll is the last.
    for _ in 0..1000 {
        let offset = log.append("before").unwrap() + 1;
        let mut append = pin!(log.append_async("removed"));
        if append.as_mut().poll(&mut context).is_ready() || log.next_offset() == offset {
            continue;
        }
        log.truncate_from(offset).and_then(|()| log.append("other")).unwrap();
        let append = std::cell::RefCell::new(append);
        return eventually(|| {
            let polled = append.borrow_mut().as_mut().poll(&mut Context::from_waker(Waker::noop()));
            let Poll::Ready(result) = polled else { return false };
            assert!(matches!(result, Err(Error::Truncated { .. })), "{result:?}");
            true
        });
    }
    panic!("no append was ever pending");
}

#[test]
fn an_error_has_a_kind_and_a_source_and_survives_as_an_io_error() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, Options::default()).unwrap();
    let misuse = log.restart_at(Offset(u64::MAX)).unwrap_err();
    assert!(matches!(misuse, Error::Refused { .. }) && misuse.kind() == ErrorKind::Misuse);
    let locked = io::Error::from(Log::open(&directory, Options::default()).unwrap_err());
    assert_eq!(locked.kind(), io::ErrorKind::ResourceBusy);
    assert!(matches!(locked.downcast(), Ok(Error::Locked { .. })));

    let missing = ReadOnlyLog::open(directory.path().join("missing")).unwrap_err();
    assert!(missing.kind() == ErrorKind::Io && missing.source().unwrap().is::<io::Error>());
    assert_eq!(io::Error::from(missing).kind(), io::ErrorKind::NotFound);
}

#[test]
fn a_strangers_files_stop_no_truncation_and_are_neither_reused_nor_deleted() {
    let directory = tempdir().unwrap();
    let log = Log::open(&directory, Options::default()).unwrap();
    let content = "precious\n".repeat(50_000);
    let paths = ["20261224.log", "20261224.snap"].map(|name| directory.path().join(name));
    paths.iter().for_each(|path| fs::write(path, &content).unwrap());
    log.append_batch(&["a", "b"]).and_then(|_| log.truncate_from(Offset(1))).unwrap();
    log.restart_at(Offset(30_000_000)).unwrap();
    log.append("c").and_then(|offset| log.recycle_before(offset + 1)).unwrap();
    drop(log);
    Log::open(&directory, Options::default()).unwrap();
    assert!(paths.iter().all(|path| fs::read_to_string(path).unwrap() == content));
    assert_eq!(walnode::verify(&directory).unwrap(), []);
}
