use super::*;
use crate::Abilities;

/// Cards by their driver, MTU and number of queues, on a kernel that offers zero-copy on all but veths.
fn plan(engine: Engine, cards: &[(&str, u32, u32)]) -> Result<Plan, Option<String>> {
    let port = |(ifindex, &(driver, mtu, queues)): (u32, &(&str, u32, u32))| NativePort {
        name: format!("eth{ifindex}"),
        ifindex,
        slot: ifindex,
        has_queue_block: true,
        abilities: Abilities {
            driver: Some(driver.to_owned()),
            offers_zero_copy: driver != "veth",
            zero_copy_buffers: if matches!(driver, "ice" | "i40e") {
                8
            } else {
                1
            },
            mtu,
            rx_queues: queues,
            tx_queues: queues,
            rx_ring: 4096,
            ..Abilities::default()
        },
    };
    let settings = Settings {
        engine,
        ..Settings::default()
    };
    let ports: Vec<_> = (1..).zip(cards).map(port).collect();
    Plan::new(&settings, &ports, &[4, 5, 6])
}

fn options(mode: Mode, multi_buffer: bool) -> BindOptions {
    BindOptions { mode, multi_buffer }
}

#[test]
fn every_queue_has_one_lane_and_every_lane_sends_on_each_port() {
    let plan = plan(Engine::Afxdp, &[("veth", 1500, 5), ("veth", 1500, 2)]).unwrap();
    let lanes = plan.lanes(plan.bind_options[0]).unwrap();
    let queues = |lane: &LanePlan| {
        let queue = |it: Binding| (it.ifindex, it.queue, it.tx_frames != 0);
        lane.bindings().map(queue).collect::<Vec<_>>()
    };
    assert_eq!(plan.cpus, [4, 5]);
    assert_eq!(
        lanes.iter().map(queues).collect::<Vec<_>>(),
        [
            vec![(1, 0, true), (1, 2, false), (1, 4, false), (2, 0, true)],
            vec![(1, 1, true), (1, 3, false), (2, 1, true)]
        ]
    );
}

#[test]
fn auto_takes_zero_copy_up_to_each_drivers_limit() {
    let limits = [
        ("igb", 1510),
        ("igc", 1500),
        ("ixgbe", 3046),
        ("i40e", 3814),
        ("mlx5_core", 3498),
        ("virtio_net", 3814),
    ];
    for (driver, mtu) in limits {
        let at = |mtu| plan(Engine::Auto, &[("ice", 1500, 1), (driver, mtu, 1)]);
        assert_eq!(
            at(mtu).unwrap().bind_options,
            [options(Mode::ZeroCopy, false)]
        );
        let note = at(mtu + 1).unwrap_err().unwrap();
        assert!(note.starts_with("eth2: "), "{note}");
        assert!(note.contains(&format!("MTU of {mtu}")), "{note}");
    }
}

#[test]
fn jumbo_frames_in_zero_copy_need_every_card_to_take_several_buffers() {
    let beside = |other| plan(Engine::Auto, &[("ice", 9000, 1), (other, 1500, 1)]);
    let both = beside("ice").unwrap();
    assert_eq!(both.bind_options, [options(Mode::ZeroCopy, true)]);
    assert_eq!(both.longest_multi_buffer(both.bind_options[0]), 8 * 3072);
    for other in ["i40e", "ixgbe"] {
        let note = beside(other).unwrap_err().unwrap();
        assert!(
            note.starts_with("eth2 has no zero-copy for frames"),
            "{note}"
        );
    }
}

#[test]
fn only_a_stated_engine_dares_what_is_doubtful() {
    for card in [("gve", 1500, 1), ("newcomer", 1500, 1), ("ice", 1500, 129)] {
        let note = plan(Engine::Auto, &[card]).unwrap_err().unwrap();
        assert!(note.starts_with("eth1: "), "{note}");
        let bind_options = plan(Engine::Afxdp, &[card]).unwrap().bind_options;
        assert_eq!(
            bind_options,
            [Mode::ZeroCopy, Mode::Copy].map(|it| options(it, false))
        );
    }
    let note = plan(Engine::Auto, &[("ice", 1500, 1), ("veth", 1500, 1)]).unwrap_err();
    assert!(note.unwrap().starts_with("eth2 gives no zero-copy"));
}

#[test]
fn a_stated_engine_copies_where_zero_copy_is_unsafe() {
    let bind_options = |card| plan(Engine::Afxdp, &[card]).unwrap().bind_options;
    let copy = |multi_buffer| options(Mode::Copy, multi_buffer);
    assert_eq!(bind_options(("igb", 3000, 1)), [copy(true), copy(false)]);
    assert_eq!(bind_options(("virtio_net", 9000, 1)), [copy(true)]);
}

#[test]
fn a_card_with_a_deep_ring_still_leaves_frames_for_the_backlog() {
    let plan = plan(Engine::Auto, &[("ice", 1500, 1)]).unwrap();
    let binding = plan.lanes(plan.bind_options[0]).unwrap()[0].sockets[0].1;
    assert!(binding.rx_frames() > 4096 + 2048);
}

#[test]
fn the_kernels_memory_does_not_grow_with_the_square_of_the_queues() {
    let lanes = |other| {
        let plan = plan(Engine::Auto, &[("ice", 1500, 64), ("ice", 1500, other)]).unwrap();
        plan.lanes(plan.bind_options[0])
    };
    assert!(lanes(64).unwrap().iter().all(|it| it.sockets.len() == 2));
    let refusal = lanes(1).err().unwrap().to_string();
    assert!(refusal.starts_with("65 queues would share"), "{refusal}");
}
