//! Switching sFlow's packet sampling on and off, and reading its samples. The ring exists only while it is on.

use aya::maps::{ArrayOfMaps, Map, MapData, MapType, RingBuf};
use forward::sampling::Sample;

use super::{Maps, SAMPLES, open_map, typed};
use crate::error::{Doing, Error, errno_from_aya};

const RING_BYTES: u32 = 1 << 20;
/// The kernel puts eight bytes before each.
const RING_SAMPLES: usize = RING_BYTES as usize / (size_of::<Sample>() + 8);

/// The samples that the XDP program has taken.
pub struct Samples(RingBuf<MapData>);

impl Samples {
    /// No more than the ring holds, since the program may write as fast as this reads.
    pub fn drain(&mut self) -> impl Iterator<Item = Sample> {
        std::iter::from_fn(|| bytemuck::try_pod_read_unaligned(&self.0.next()?).ok())
            .take(RING_SAMPLES)
    }
}

impl Maps {
    /// Makes a ring, and gives it to the XDP program in the place of any other.
    pub fn open_samples(&self) -> Result<Samples, Error> {
        let definition =
            aya_obj::Map::new_from_params(MapType::RingBuf as u32, 0, 0, RING_BYTES, 0);
        let ring = (MapData::create(definition, "rw_sample_ring", None).map_err(errno_from_aya))
            .doing("make a ring for samples")?;
        typed::<ArrayOfMaps<_, MapData>>(&open_map(&self.pins, SAMPLES)?)
            .and_then(|mut live| live.set(0, &ring, 0).map_err(errno_from_aya))
            .doing("swap the ring for samples in")?;
        (RingBuf::try_from(Map::RingBuf(ring)).map_err(errno_from_aya))
            .map(Samples)
            .doing("map the ring for samples")
    }

    /// Takes the ring from the XDP program, if that samples.
    pub fn stop_sampling(&self) -> Result<(), Error> {
        if self.state().sampling_rate() == 0 {
            return Ok(());
        }
        self.state().set_sampling_rate(0);
        crate::sys::bpf::delete_element(&open_map(&self.pins, SAMPLES)?, 0)
            .doing("take the ring for samples out")
    }
}
