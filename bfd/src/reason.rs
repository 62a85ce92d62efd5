//! Why a packet is ignored (RFC 5880 section 6.8.6).

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
pub enum Reason {
    #[error("the TTL or hop limit is not 255")]
    HopLimit,
    #[error("the packet is shorter than it must be, or than it says")]
    BadLength,
    #[error("the version is not 1")]
    BadVersion,
    #[error("the multiplier is 0")]
    BadMultiplier,
    #[error("the multipoint flag is set")]
    Multipoint,
    #[error("the packet is authenticated, but the session is not")]
    UnexpectedAuthentication,
    #[error("a discriminator is missing, or is not the session's")]
    BadDiscriminator,
    #[error("there is no session with the sender")]
    NoSession,
    #[error("the packet is not authenticated, but the session is")]
    MissingAuthentication,
    #[error("no key of that id and algorithm is accepted now")]
    UnknownKey,
    #[error("the password or the digest is wrong")]
    WrongSecret,
    #[error("the sequence number is too old, or too far ahead")]
    BadSequence,
}

impl Reason {
    /// The counter that the operator sees.
    pub fn name(self) -> &'static str {
        match self {
            Self::HopLimit => "bfd_hop_limit",
            Self::BadLength => "bfd_bad_length",
            Self::BadVersion => "bfd_bad_version",
            Self::BadMultiplier => "bfd_bad_multiplier",
            Self::Multipoint => "bfd_multipoint",
            Self::UnexpectedAuthentication => "bfd_unexpected_authentication",
            Self::BadDiscriminator => "bfd_bad_discriminator",
            Self::NoSession => "bfd_no_session",
            Self::MissingAuthentication => "bfd_missing_authentication",
            Self::UnknownKey => "bfd_unknown_key",
            Self::WrongSecret => "bfd_wrong_secret",
            Self::BadSequence => "bfd_bad_sequence",
        }
    }
}
