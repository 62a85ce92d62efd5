//! Each test confines a thread of its own, and tries things from a thread which that one starts.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;

use control::run_dir::Role;

use super::{calls, files};

/// `confine` returns whether the kernel can.
fn confined(confine: impl FnOnce() -> bool + Send, attempts: impl FnOnce() + Send) {
    thread::scope(|scope| {
        scope.spawn(|| match confine() {
            true => thread::scope(|scope| drop(scope.spawn(attempts))),
            false => eprintln!("skipped: this kernel has no Landlock"),
        });
    });
}

fn is_refused<T>(outcome: io::Result<T>) -> bool {
    outcome.is_err_and(|cause| cause.kind() == ErrorKind::PermissionDenied)
}

#[test]
fn no_thread_runs_a_program_or_starts_a_process() {
    // Unconfined, both end in "not found".
    let absent = || Command::new("/no/such/program");
    confined(
        || calls::restrict().map(|()| true).unwrap(),
        || {
            assert_eq!(absent().exec().raw_os_error(), Some(libc::EPERM));
            // A process that began would fail at its folder, before it came to `execve`.
            assert!(is_refused(absent().current_dir("/no/such/folder").spawn()));
        },
    );
}

#[test]
fn each_process_opens_only_its_own_files() {
    for role in [Role::Control, Role::Dataplane] {
        let root = tempfile::tempdir().unwrap();
        let [run, pins, other] = ["run", "pins", "other"].map(|name| root.path().join(name));
        for folder in [&run, &pins, &other] {
            fs::create_dir(folder).unwrap();
            fs::write(folder.join("file"), "text").unwrap();
        }
        confined(
            || files::restrict(&files::for_role(role, &run, &pins)).unwrap(),
            || {
                assert!(is_refused(fs::read(other.join("file"))));
                assert!(is_refused(fs::write(other.join("file"), "")));
                assert!(is_refused(fs::remove_file(other.join("file"))));
                assert!(is_refused(fs::write("/proc/thread-self/comm", "name")));
                for folder in [&run, &pins] {
                    assert!(is_refused(symlink(&other, folder.join("link"))));
                }
                let is_control = role == Role::Control;
                assert_eq!(fs::read(run.join("file")).is_ok(), is_control);
                assert_eq!(fs::write(run.join("new"), "").is_ok(), is_control);
                assert_eq!(UnixListener::bind(run.join("sock")).is_ok(), !is_control);
                fs::create_dir(pins.join("mark")).unwrap();
                fs::read("/proc/self/status").unwrap();
            },
        );
    }
}

#[test]
fn the_reader_writes_nothing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    confined(
        || files::restrict(&files::for_reading()).unwrap(),
        || assert!(fs::read(&file).is_ok() && is_refused(fs::write(&file, "text"))),
    );
}
