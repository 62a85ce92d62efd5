//! Socket options and an ioctl.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;

use super::name::name_text;

/// Sets an option whose value is an `int`.
pub fn set_socket_option(socket: impl AsFd, level: i32, name: i32, value: i32) -> io::Result<()> {
    // SAFETY: the kernel reads no more than the given size from `value`.
    let result = unsafe {
        libc::setsockopt(
            socket.as_fd().as_raw_fd(),
            level,
            name,
            (&raw const value).cast(),
            size_of::<i32>() as u32,
        )
    };
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}

/// The number by which the kernel knows this thread's network namespace.
pub fn netns_cookie() -> io::Result<u64> {
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0u64, size_of::<u64>() as u32);
    // SAFETY: the kernel writes no more than `length` bytes to `cookie`.
    let result = unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut length,
        )
    };
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(cookie)
    }
}

/// Makes a TAP device that lives as long as the file, and returns its name. The kernel fills in a `%d` in `pattern`.
pub fn open_tap(pattern: &str) -> io::Result<(File, String)> {
    /// `struct ifreq`.
    #[repr(C)]
    struct Request {
        name: forward::layout::Text<16>,
        flags: i16,
        rest: [u8; 22],
    }
    const { assert!(size_of::<Request>() >= size_of::<libc::ifreq>()) };

    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .custom_flags(libc::O_NONBLOCK)
        .open("/dev/net/tun")?;
    let mut request = Request {
        name: forward::layout::text(pattern),
        flags: (libc::IFF_TAP | libc::IFF_NO_PI) as i16,
        rest: [0; 22],
    };
    // SAFETY: the kernel reads and writes one `ifreq`.
    if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok((file, name_text(&request.name)))
}
