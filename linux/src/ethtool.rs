//! A network card's offloads, queues and driver, through the `SIOCETHTOOL` ioctl.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::OnceLock;

use rustix::net::{AddressFamily, SocketFlags, SocketType};

// From <linux/ethtool.h>. Every request is an array of 32-bit words that starts with one of these.
const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER_INFO: u32 = 0x03;
const GET_RING_SIZES: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_STRING_SET_INFO: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const SET_CHANNELS: u32 = 0x3d;
const FEATURE_NAMES: u32 = 4;
const STRING_WORDS: usize = 8;
const DRIVER_INFO_WORDS: usize = 49;

/// An offload, as `ethtool -K` groups them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    Gro,
    HardwareGro,
    Lro,
    Tso,
    TxChecksum,
    RxHash,
    RxVlan,
    TxVlan,
}

impl Feature {
    /// Its name in `ethtool -K`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gro => "gro",
            Self::HardwareGro => "rx-gro-hw",
            Self::Lro => "lro",
            Self::Tso => "tso",
            Self::TxChecksum => "tx",
            Self::RxHash => "rxhash",
            Self::RxVlan => "rxvlan",
            Self::TxVlan => "txvlan",
        }
    }

    fn includes(self, kernel_name: &str) -> bool {
        match self {
            Self::Gro => kernel_name == "rx-gro",
            Self::HardwareGro => kernel_name == "rx-gro-hw",
            Self::Lro => kernel_name == "rx-lro",
            Self::Tso => {
                kernel_name.starts_with("tx-tcp") && kernel_name.ends_with("-segmentation")
            }
            Self::TxChecksum => kernel_name.starts_with("tx-checksum-"),
            Self::RxHash => kernel_name == "rx-hashing",
            Self::RxVlan => matches!(kernel_name, "rx-vlan-hw-parse" | "rx-vlan-stag-hw-parse"),
            Self::TxVlan => matches!(kernel_name, "tx-vlan-hw-insert" | "tx-vlan-stag-hw-insert"),
        }
    }
}

/// Numbers of queues. A combined one both receives and sends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Queues {
    pub rx: u32,
    pub tx: u32,
    pub combined: u32,
}

impl Queues {
    pub fn receiving(self) -> u32 {
        self.rx + self.combined
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Channels {
    pub current: Queues,
    pub maximum: Queues,
}

/// A card in the network namespace of the thread that opened it.
#[derive(Debug)]
pub struct Device {
    socket: OwnedFd,
    name: [libc::c_char; libc::IFNAMSIZ],
}

impl Device {
    /// A card that does not exist shows as `ENODEV` from the first request.
    pub fn open(name: &str) -> io::Result<Self> {
        if name.len() >= libc::IFNAMSIZ || name.contains('\0') {
            let message = format!("{name:?} is not an interface name");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        let byte = |at| {
            name.as_bytes()
                .get(at)
                .map_or(0, |&byte| byte as libc::c_char)
        };
        // Any socket reaches the ioctl, and even a confined process may open this kind.
        let (family, kind) = (AddressFamily::UNIX, SocketType::DGRAM);
        Ok(Self {
            socket: rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, None)?,
            name: std::array::from_fn(byte),
        })
    }

    /// The driver's name, such as `veth` or `ice`.
    pub fn driver(&self) -> io::Result<String> {
        Ok(self.driver_and_version()?.0)
    }

    /// Most drivers that come with the kernel give its release as their version.
    pub fn driver_and_version(&self) -> io::Result<(String, String)> {
        // SAFETY: the answer is a `struct ethtool_drvinfo`, of this length.
        let info = unsafe { self.request(&[GET_DRIVER_INFO], DRIVER_INFO_WORDS) }?;
        let string = |place: usize| text(&info[1 + place * STRING_WORDS..][..STRING_WORDS]);
        Ok((string(0), string(1)))
    }

    /// Fails with [`io::ErrorKind::Unsupported`] where the driver does not tell.
    pub fn channels(&self) -> io::Result<Channels> {
        let words = self.channel_words()?;
        let queues = |at: usize| Queues {
            rx: words[at],
            tx: words[at + 1],
            combined: words[at + 3],
        };
        Ok(Channels {
            maximum: queues(1),
            current: queues(5),
        })
    }

    pub fn set_channels(&self, queues: Queues) -> io::Result<()> {
        let mut words = self.channel_words()?;
        (words[0], words[5], words[6], words[8]) =
            (SET_CHANNELS, queues.rx, queues.tx, queues.combined);
        // SAFETY: the request is a whole `struct ethtool_channels`.
        unsafe { self.request(&words, words.len()) }.map(drop)
    }

    /// The link's speed in megabits a second, and whether it is full duplex, as far as the driver knows them.
    pub fn speed_and_duplex(&self) -> io::Result<(Option<u32>, Option<bool>)> {
        // SAFETY: the answer is a `struct ethtool_cmd`, of this length.
        let words = unsafe { self.request(&[GET_SETTINGS], 11) }?;
        let [low, high] = [3, 7].map(|at| u32::from(bytemuck::cast::<_, [u16; 2]>(words[at])[0]));
        let (speed, duplex) = (high << 16 | low, words[3].to_ne_bytes()[2]);
        Ok((
            (speed != u32::MAX).then_some(speed),
            (duplex <= 1).then_some(duplex == 1),
        ))
    }

    /// How many entries each receive ring has.
    pub fn rx_ring(&self) -> io::Result<u32> {
        // SAFETY: the answer is a `struct ethtool_ringparam`, of this length.
        Ok(unsafe { self.request(&[GET_RING_SIZES], 9) }?[5])
    }

    /// Whether any part of the offload is on.
    pub fn feature(&self, feature: Feature) -> io::Result<bool> {
        Ok(self
            .feature_blocks(feature)?
            .iter()
            .any(|block| block.active != 0))
    }

    /// Whether some part of the offload is on and cannot be switched off.
    pub fn is_fixed_on(&self, feature: Feature) -> io::Result<bool> {
        let blocks = self.feature_blocks(feature)?;
        Ok(blocks.iter().any(|it| it.active & !it.changeable != 0))
    }

    /// The offload's bits in the kernel's `netdev_features_t`.
    pub fn feature_bits(&self, feature: Feature) -> io::Result<u64> {
        let names = (0..u64::BITS).zip(self.feature_names()?);
        let included = names.filter(|(_, name)| feature.includes(name));
        Ok(included.map(|(bit, _)| 1 << bit).sum())
    }

    /// Fails with [`io::ErrorKind::Unsupported`] when the card keeps the offload as it was.
    pub fn set_feature(&self, feature: Feature, on: bool) -> io::Result<()> {
        let blocks = self.feature_blocks(feature)?;
        let mut words = vec![SET_FEATURES, blocks.len() as u32];
        for block in blocks {
            words.extend([block.changeable, if on { block.changeable } else { 0 }]);
        }
        // SAFETY: the request is a `struct ethtool_sfeatures` with as many blocks as it declares.
        unsafe { self.request(&words, words.len()) }?;
        if self.feature(feature)? == on {
            return Ok(());
        }
        let kept = if on { "off" } else { "on" };
        let message = format!("the driver keeps {} {kept}", feature.name());
        Err(io::Error::new(io::ErrorKind::Unsupported, message))
    }

    fn channel_words(&self) -> io::Result<Vec<u32>> {
        // SAFETY: the answer is a `struct ethtool_channels`, of this length.
        unsafe { self.request(&[GET_CHANNELS], 9) }
    }

    fn feature_blocks(&self, feature: Feature) -> io::Result<Vec<FeatureBlock>> {
        let names = self.feature_names()?;
        let count = names.len().div_ceil(32);
        // SAFETY: the kernel writes no more blocks, of four words each, than the request declares.
        let words = unsafe { self.request(&[GET_FEATURES, count as u32], 2 + 4 * count) }?;
        let blocks = names
            .chunks(32)
            .zip(words[2..].chunks(4))
            .map(|(names, state)| {
                let bits = names
                    .iter()
                    .enumerate()
                    .filter(|(_, name)| feature.includes(name));
                let mask: u32 = bits.map(|(bit, _)| 1 << bit).sum();
                FeatureBlock {
                    changeable: state[0] & mask,
                    active: state[2] & mask,
                }
            });
        Ok(blocks.collect())
    }

    /// The name of each feature bit: their positions differ between kernels.
    fn feature_names(&self) -> io::Result<&'static [String]> {
        static NAMES: OnceLock<Vec<String>> = OnceLock::new();
        if let Some(names) = NAMES.get() {
            return Ok(names);
        }
        let [low, high] = bytemuck::cast(1u64 << FEATURE_NAMES);
        // SAFETY: the kernel appends one word for each set asked about.
        let count = unsafe { self.request(&[GET_STRING_SET_INFO, 0, low, high], 5) }?[4];
        let length = 3 + STRING_WORDS * count as usize;
        // SAFETY: the number of feature names is a constant of the kernel, and there is room for it.
        let words = unsafe { self.request(&[GET_STRINGS, FEATURE_NAMES, count], length) }?;
        Ok(NAMES.get_or_init(|| words[3..].chunks(STRING_WORDS).map(text).collect()))
    }

    /// Sends `head`, padded with zeros to `length` words, and returns those words as answered.
    ///
    /// # Safety
    ///
    /// The kernel must touch no more than `length` words for this request.
    unsafe fn request(&self, head: &[u32], length: usize) -> io::Result<Vec<u32>> {
        let mut words = head.to_vec();
        words.resize(length, 0);
        let mut request = libc::ifreq {
            ifr_name: self.name,
            ifr_ifru: libc::__c_anonymous_ifr_ifru {
                ifru_data: words.as_mut_ptr().cast(),
            },
        };
        // SAFETY: `request` and `words` outlive the call, and the caller vouches for the length.
        match unsafe {
            libc::ioctl(
                self.socket.as_raw_fd(),
                libc::SIOCETHTOOL as _,
                &raw mut request,
            )
        } {
            ..0 => Err(io::Error::last_os_error()),
            _ => Ok(words),
        }
    }
}

/// Of 32 feature bits, those that belong to one [`Feature`].
struct FeatureBlock {
    changeable: u32,
    active: u32,
}

fn text(words: &[u32]) -> String {
    let bytes: &[u8] = bytemuck::cast_slice(words);
    let end = bytes
        .iter()
        .position(|&byte| byte == 0)
        .unwrap_or(bytes.len());
    String::from_utf8_lossy(&bytes[..end]).into_owned()
}
