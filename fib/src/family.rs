//! All that the crate can do for one address family, under one name.

use crate::address::{V4, V6};
use crate::batch::Batch;
use crate::compiler::Encoding;

/// [`V4`] or [`V6`].
pub trait Family: Encoding + Batch {}

impl Family for V4 {}
impl Family for V6 {}
