//! Why a packet or an entry is ignored. The name is the counter that the operator sees.

use std::fmt;

use serde::{Deserialize, Serialize};

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum Reason {
            $(#[doc = $meaning] #[serde(rename = $name)] $variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl fmt::Display for Reason {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self {
                    $(Self::$variant => $meaning,)*
                })
            }
        }
    };
}

reasons! {
    BadLength "bad_length" "the packet is not a header and whole entries",
    BadVersion "bad_version" "the version is 0",
    BadCommand "bad_command" "the command is unknown",
    BadUpdateHeader "bad_update_header" "the demand circuit header is invalid",
    MustBeZero "must_be_zero" "a field that version 1 reserves is not zero",
    NotListening "not_listening" "the interface does not listen to this protocol",
    VersionRefused "version_refused" "the interface does not receive this version",
    WrongPort "wrong_port" "an update did not come from the RIP port",
    NotOnLink "not_on_link" "the sender is not on this link",
    OwnAddress "own_address" "the sender is this router",
    HopLimit "hop_limit" "the hop limit or TTL is not 255",
    NotAccepted "not_accepted" "the sender is not among the accepted neighbours",
    TooManyNeighbors "too_many_neighbors" "the link has too many neighbours",
    UnexpectedAuthentication "unexpected_authentication" "the packet is authenticated, but the interface has no key",
    Unauthenticated "unauthenticated" "the packet is not authenticated",
    BadAuthentication "bad_authentication" "the authentication data is malformed, or of another algorithm",
    UnknownKey "unknown_key" "no key of that kind and id is valid now",
    WrongSecret "wrong_secret" "the password or digest is wrong",
    Replayed "replayed" "the sequence number has fallen",
    BfdDown "bfd_down" "the BFD session with the sender has failed",
    DemandMismatch "demand_mismatch" "only one end treats the link as a demand circuit",
    OutOfOrder "out_of_order" "a later update has arrived already",
    EmptyRequest "empty_request" "the request names nothing",
    NotSending "not_sending" "the interface does not send the version that was asked for",
    QueryRefused "query_refused" "requests from that address off the link are not allowed",
    RateLimited "rate_limited" "requests come too fast",
    // From here on, one entry is skipped and the rest of its packet is used.
    BadFamily "bad_family" "the address family is not IPv4",
    BadMetric "bad_metric" "the metric is not from 1 to 16",
    BadMask "bad_mask" "the mask or prefix length is invalid, or does not fit the address",
    BadPrefix "bad_prefix" "the prefix is multicast, loopback, link-local or reserved",
    Filtered "filtered" "the import filter refuses the route",
    RouteLimit "route_limit" "the table holds as many routes as allowed",
    NeighborRouteLimit "neighbor_route_limit" "the neighbour has sent as many routes as allowed",
}

impl Reason {
    pub(crate) fn is_about_an_entry(self) -> bool {
        self >= Self::BadFamily
    }
}

impl std::error::Error for Reason {}
