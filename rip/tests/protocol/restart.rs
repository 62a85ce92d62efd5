//! Saved state.

use ripwire_rip::{Algorithm, Now, ResumeError, Router};

use crate::keys::{key, with_keys};
use crate::packets::{RESPONSE, rte};
use crate::rig::{Ip, Rig};

/// Replaces the router by one that resumes from `saved`, with its wall clock a day behind.
pub fn resume(rig: &mut Rig, saved: &[u8]) -> Result<(), ResumeError> {
    let now = Now {
        unix_time: rig.now().unix_time - 86_400,
        ..rig.now()
    };
    rig.router = Router::new(rig.router.config().clone(), now, 2);
    rig.router.set_links(now, rig.links.clone());
    rig.kernel.clear();
    rig.sent.clear();
    let outcome = rig.router.resume(now, saved);
    rig.wait(1.0);
    outcome
}

#[test]
fn a_successor_keeps_the_routes_until_they_time_out() {
    for v in Ip::BOTH {
        let (mut rig, far) = (Rig::new(), v.far(1));
        rig.hear(
            v.host(1, 2),
            &[rte(far, 3).tagged(7).via(v.host(1, 9).address)],
        );
        rig.wait(100.0);
        let saved = rig.router.save(rig.now());
        resume(&mut rig, &saved).unwrap();

        assert_eq!(rig.via(far), [v.host(1, 9)]);
        assert_eq!(rig.told(v, 2)[&far], rte(far, 4).tagged(7));
        rig.wait(78.0);
        assert_eq!(rig.metric(far), Some(4));
        rig.wait(2.0);
        assert_eq!(rig.metric(far), Some(16));
    }
}

#[test]
fn the_sequence_number_does_not_fall_with_the_clock_or_an_old_save() {
    let mut rig = with_keys(&[key(1, Algorithm::Md5, "right")]);
    let last_sequence = |rig: &Rig| {
        rig.sent_on(Ip::V4, 1, RESPONSE)
            .pop()
            .unwrap()
            .transmit
            .payload[12..16]
            .to_vec()
    };
    let saved = rig.router.save(rig.now());
    rig.wait(100.0);
    let before = last_sequence(&rig);
    resume(&mut rig, &saved).unwrap();
    assert!(last_sequence(&rig) >= before);

    let kept = rig.router.save_sequence(rig.now()).unwrap();
    let set_back = Now {
        unix_time: 1,
        ..rig.now()
    };
    rig.router = Router::new(rig.router.config().clone(), set_back, 3);
    rig.router.resume_sequence(set_back, &kept).unwrap();
    rig.sent.clear();
    rig.change_links(|_| {});
    assert!(last_sequence(&rig) >= before);
}

#[test]
fn state_that_is_cut_short_or_of_another_version_is_refused_whole() {
    let mut rig = Rig::new();
    rig.hear(Ip::V4.host(1, 2), &[1, 2].map(|n| rte(Ip::V4.far(n), 1)));
    let mut saved = rig.router.save(rig.now());
    for length in 0..saved.len() {
        assert_eq!(
            resume(&mut rig, &saved[..length]),
            Err(ResumeError::Damaged)
        );
        assert!(rig.kernel.is_empty());
    }
    saved[b"ripwire rip\n".len()] = 9;
    assert_eq!(resume(&mut rig, &saved), Err(ResumeError::Version(9)));
}
