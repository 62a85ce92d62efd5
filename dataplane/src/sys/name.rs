//! Interface names as the kernel stores them.

use forward::layout::Text;

/// Up to the first zero byte.
pub fn name_text(name: &Text<16>) -> String {
    let name = name.map(i8::cast_unsigned);
    String::from_utf8_lossy(name.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}
