//! Any batch: all lanes go through their arrays and skips a level at a time, and then through their
//! lists.

use std::arch::x86_64::*;
use std::array::from_fn;
use std::hint::black_box;

use bytemuck::{Pod, must_cast};

use super::vector::*;
use crate::batch::lanes::{advance, each};
use crate::batch::prefetch::prefetch;
use crate::batch::{Checked, LANES};
use crate::layout::*;
use crate::lookup::Bits;

/// A level with more lanes at a branch is followed by another turn of all the vectors.
const MANY: u32 = 16;

/// The lanes between two levels. Each one's entry is `found & wanted | kept`.
struct Lanes {
    addresses: [[__m256i; 4]; PARTS],
    /// The bits used so far.
    depths: Vectors,
    /// First where to read a word, and then that word.
    found: Vectors,
    wanted: Vectors,
    kept: Vectors,
}

/// Returns false only for corrupt bytes.
#[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
pub fn lookup<A: Bits + Pod>(
    trie: &Checked,
    addresses: &[A; LANES],
    hops: &mut [u16; LANES],
) -> bool {
    let mut all = Lanes {
        addresses: from_fn(|part| transposed(addresses, part)),
        depths: [splat(32 - trie.root_shift); PARTS],
        found: ZEROS,
        wanted: [splat(u32::MAX); PARTS],
        kept: ZEROS,
    };
    all.fetch(trie, |all, part| {
        root_entries_at(all.addresses[part][0], trie.root_shift)
    });
    let mut busy = lanes(|part| all.found[part]);
    for _ in 1..MAX_STEPS {
        let singly;
        if busy.count_ones() > MANY {
            (busy, singly) = all.step::<A>(trie);
            busy |= singly;
        } else {
            for part in 0..PARTS {
                (all.kept[part], all.wanted[part]) = (all.entries(part), splat(0));
            }
            each(busy).for_each(|lane| prefetch(trie.bytes, offset_of(words(&all.kept)[lane])));
            singly = lanes(|part| above_lists(all.kept[part]));
            if singly == 0 {
                return all.search::<A>(trie, hops);
            }
            busy = singly;
        }
        let (entries, depths) = (words_mut(&mut all.kept), words_mut(&mut all.depths));
        for lane in each(singly) {
            advance(trie, addresses[lane], &mut entries[lane], &mut depths[lane]);
        }
    }
    false
}

impl Lanes {
    #[inline]
    #[target_feature(enable = "avx2")]
    fn entries(&self, part: usize) -> __m256i {
        let found = _mm256_and_si256(get(&self.found[part]), self.wanted[part]);
        _mm256_or_si256(found, self.kept[part])
    }

    /// Reads a word for each lane, at the places that `aim` gives for its part.
    #[inline]
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    fn fetch(&mut self, trie: &Checked, mut aim: impl FnMut(&mut Self, usize) -> __m256i) {
        let (start, last) = (trie.bytes.as_ptr(), splat(last_word(trie)));
        let load = |found: &mut Vectors, part: usize| {
            for lane in &mut words_mut(found).as_chunks_mut::<WIDTH>().0[part] {
                // SAFETY: no place lies past the trie's last word.
                let word = unsafe { start.add(get(lane) as usize).cast::<u32>().read_unaligned() };
                put(lane, word);
            }
        };
        for part in 0..PARTS {
            let places = _mm256_min_epu32(aim(self, part), last);
            put(&mut self.found[part], places);
            if let Some(earlier) = part.checked_sub(1) {
                load(&mut self.found, earlier);
            }
        }
        load(&mut self.found, PARTS - 1);
    }

    /// Takes lanes past their arrays, while those at a list bring it into the cache. Returns the
    /// lanes that were at a branch, and those that still have to take this step.
    #[inline]
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    fn step<A>(&mut self, trie: &Checked) -> (u64, u64) {
        let (mut at_branches, mut left_out) = ([0; PARTS], [0; PARTS]);
        self.fetch(trie, |all, part| {
            let (entry, depth) = (all.entries(part), all.depths[part]);
            // Few arrays lie in an address's second half, so it is not worth its shifts.
            let half = &all.addresses[part][..(size_of::<A>() / 4).min(2)];
            let shallow = below(depth, 64 - MAX_STRIDE + 1);
            let array = _mm256_and_si256(below(entry, NODE | LIST_OR_SKIP << KIND_SHIFT), shallow);
            let kind = and(_mm256_srli_epi32::<{ KIND_SHIFT as i32 }>(entry), 3);
            let within = left(slots(entry, window(half, depth)), kind);
            let place = _mm256_add_epi32(offsets(entry), _mm256_and_si256(within, array));
            let stepping = _mm256_and_si256(array, below(place, last_word(trie) + 1));

            let beyond = left(splat(u32::MAX), left(splat(u8::BITS), kind));
            let stride = _mm256_sub_epi32(splat(MAX_STRIDE), and(entry, DETAIL_MASK));
            all.wanted[part] = _mm256_andnot_si256(beyond, stepping);
            all.kept[part] = _mm256_andnot_si256(stepping, entry);
            all.depths[part] = _mm256_add_epi32(depth, _mm256_and_si256(stride, stepping));
            at_branches[part] = signs(all.wanted[part]);
            left_out[part] = signs(above_lists(all.kept[part]));
            place
        });
        (
            u64::from_le_bytes(at_branches),
            u64::from_le_bytes(left_out),
        )
    }

    /// [`crate::lookup::search`] for each kept entry that is no hop, on its whole line at once.
    #[inline]
    #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
    fn search<A>(&self, trie: &Checked, hops: &mut [u16; LANES]) -> bool {
        *hops = words(&self.kept).map(|hop| hop as u16);
        let searching = lanes(|part| self.kept[part]);
        if searching == 0 {
            return true;
        }
        let last_line = splat(trie.bytes.len() as u32 - LINE);
        let line_of = |part: usize| and(offsets(self.kept[part]), !(LINE - 1));
        let keys = from_fn(|part| {
            window(
                &self.addresses[part][..size_of::<A>() / 4],
                self.depths[part],
            )
        });
        let lines: Vectors = from_fn(|part| _mm256_min_epu32(line_of(part), last_line));
        // Two bits for each word, as the comparison yields them, and none outside the trie.
        let own_words = from_fn(|part| {
            let before = _mm256_srli_epi32::<1>(and(offsets(self.kept[part]), LINE - 1));
            left(_mm256_cmpeq_epi32(line_of(part), lines[part]), before)
        });
        let hop_masks = from_fn(|part| {
            _mm256_sub_epi32(left(splat(2), and(self.kept[part], DETAIL_MASK)), splat(1))
        });
        let [keys, lines, own_words, hop_masks] =
            black_box([&keys, &lines, &own_words, &hop_masks]).map(words);
        for lane in each(searching) {
            // SAFETY: no line lies past the trie's last.
            let line: &[[u8; 4]; 16] =
                unsafe { &*trie.bytes.as_ptr().add(lines[lane] as usize).cast() };
            let [low, high]: [__m256i; 2] = must_cast(*line);
            let (key, hop_mask) = (splat(keys[lane]), splat(hop_masks[lane]));
            let differing = |routes| {
                let prefixes = _mm256_andnot_si256(hop_mask, routes);
                let ignored = _mm256_xor_si256(prefixes, _mm256_sub_epi32(prefixes, splat(1)));
                _mm256_andnot_si256(ignored, _mm256_xor_si256(prefixes, key))
            };
            // Saturation keeps what is not zero from becoming zero.
            let packed = _mm256_packs_epi32(differing(low), differing(high));
            let in_order = _mm256_permute4x64_epi64::<0b11_01_10_00>(packed);
            let holding = _mm256_movemask_epi8(_mm256_cmpeq_epi16(in_order, splat(0))) as u32;
            let first = (holding & own_words[lane]).trailing_zeros() / 2;
            let Some(route) = line.get(first as usize) else {
                return false;
            };
            hops[lane] = (u32::from_ne_bytes(*route) & get(&hop_masks[lane])) as u16;
        }
        true
    }
}

fn last_word(trie: &Checked) -> u32 {
    trie.bytes.len() as u32 - 4
}

/// Sets the top bit of the entries that name an array or a skip.
#[inline]
#[target_feature(enable = "avx2")]
fn above_lists(entries: __m256i) -> __m256i {
    let kind_and_detail = and(entries, NODE | 3 << KIND_SHIFT | DETAIL_MASK);
    below(kind_and_detail, NODE | LIST_OR_SKIP << KIND_SHIFT | 1)
}
