//! Switches off the offloads that XDP cannot live with, and on again when the port is let go.

use linux::ethtool::{Device, Feature};
use linux::netlink::Link;
use tracing::warn;

use crate::drivers::Driver;
use crate::error::{Doing, Error};
use crate::pins::{Mark, Pins};

/// All that may be switched off here.
const SWITCHED: [Feature; 3] = [Feature::RxVlan, Feature::Lro, Feature::HardwareGro];

/// Refuses a card that insists on stripping VLAN tags. It would show the program a tagged frame as untagged.
pub fn check_tags(link: &Link) -> Result<(), Error> {
    let device = Device::open(&link.name).doing("open the card")?;
    if device
        .is_fixed_on(Feature::RxVlan)
        .doing("read the card's offloads")?
    {
        return Err(Error::Refused(
            "the card hides VLAN tags from XDP; if its link carries no VLAN, set `trust_untagged_links = true`".to_owned(),
        ));
    }
    Ok(())
}

pub fn prepare(pins: &Pins, link: &Link, driver: Option<&Driver>) -> Result<(), Error> {
    let device = Device::open(&link.name).doing("open the card")?;
    let switch_off = |feature: Feature| {
        let is_switchable =
            || Ok::<_, std::io::Error>(device.feature(feature)? && !device.is_fixed_on(feature)?);
        if is_switchable().doing("read the card's offloads")? {
            (device.set_feature(feature, false))
                .doing(format_args!("switch {} off", feature.name()))?;
            pins.set(link.index, Mark::Restore(feature), true)?;
        }
        Ok(())
    };
    for &feature in driver.map_or(&[][..], |driver| driver.needs_off) {
        let _the_driver_then_refuses_native_mode = switch_off(feature);
    }
    switch_off(Feature::RxVlan)
}

/// `link` is `None` when the index is no longer that of the port which was prepared.
pub fn restore(pins: &Pins, ifindex: u32, link: Option<&Link>) -> Result<(), Error> {
    for feature in SWITCHED {
        if let Some(link) = link.filter(|_| pins.has(ifindex, Mark::Restore(feature)))
            && let Err(error) =
                Device::open(&link.name).and_then(|it| it.set_feature(feature, true))
        {
            warn!(port = %link.name, "cannot switch {} back on: {error}", feature.name());
        }
        pins.set(ifindex, Mark::Restore(feature), false)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_a_driver_needs_off_is_switched_back_on() {
        let mut needed = crate::drivers::DRIVERS.iter().flat_map(|it| it.needs_off);
        assert!(needed.all(|feature| SWITCHED.contains(feature)));
    }
}
