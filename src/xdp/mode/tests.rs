//! The choice of mode, for the facts that real drivers present.

use super::*;
use crate::sys::netlink::LinkInfo;
use crate::xdp::facts::KernelFacts;

const AUTO: Preferences = Preferences {
    zero_copy: ZeroCopy::Auto,
    generic: false,
    huge_pages: false,
    answers_in_kernel: false,
};
const FORCED: Preferences = Preferences {
    zero_copy: ZeroCopy::On,
    ..AUTO
};

fn both(count: u32) -> RxTx {
    RxTx {
        receive: count,
        transmit: count,
    }
}

/// A NIC on Linux 6.18 that offers everything, with four queues and paired interrupts.
pub fn nic(driver: &str) -> NicFacts {
    NicFacts {
        kernel: KernelFacts {
            version: (6, 18),
            missing_option: None,
            has_btf: true,
        },
        link: LinkInfo {
            index: 2,
            name: "eth0".into(),
            mac: Some([2, 0, 0, 0, 0, 1]),
            mtu: 1500,
            ..LinkInfo::default()
        },
        driver: driver.into(),
        is_driver_out_of_tree: false,
        offer: Some(XdpOffer {
            native: true,
            zero_copy: true,
            timestamps: Some(true),
        }),
        queues: both(4),
        rings: Some(both(256)),
        interrupts: vec!["eth0".into(), "eth0-TxRx-0".into()],
        ..NicFacts::default()
    }
}

#[track_caller]
fn assert_choice(facts: &NicFacts, preferences: Preferences, mode: XdpMode, reason: &str) {
    let choice = choose(facts, preferences, &Refusals::default());
    assert_eq!(choice.mode, mode, "{choice}");
    assert_eq!(choice.reasons.is_empty(), reason.is_empty(), "{choice}");
    assert!(choice.to_string().contains(reason), "{choice}");
}

#[test]
fn zero_copy_frames_hold_any_frame_of_the_host_after_rounding_down_to_whole_kib() {
    for mtu in [1500, 2000, MAX_ZERO_COPY_MTU] {
        let mut facts = nic("ixgbe");
        facts.link.mtu = mtu;
        let socket = choose(&facts, AUTO, &Refusals::default()).layout.socket;
        assert!(socket.zero_copy);
        assert!((socket.frame_size - 256) / 1024 * 1024 >= mtu + 14 + 8 + 4);
    }
    let mut facts = nic("mlx5_core");
    facts.link.mtu = 3400;
    assert_choice(&facts, FORCED, XdpMode::Copy, "MTU of 3400");
}

#[test]
fn the_driver_can_fill_its_ring_while_the_reader_withholds_all_it_may() {
    for ring in [256, 2048, 4096, 8160] {
        let mut facts = nic("ice");
        facts.rings = Some(both(ring));
        let socket = choose(&facts, AUTO, &Refusals::default()).layout.socket;
        assert!(socket.receive_frames >= ring + READER_FRAMES + 64);
        assert!(socket.receive_frames * socket.frame_size < 45_000_000);
    }
    let mut facts = nic("ice");
    facts.rings = None;
    assert_choice(&facts, AUTO, XdpMode::Copy, "how large its rings are");
}

#[test]
fn a_transmit_ring_that_the_host_shares_is_never_filled() {
    let limit = |driver| {
        choose(&nic(driver), AUTO, &Refusals::default())
            .layout
            .send_limit
    };
    assert_eq!(limit("igb"), 128);
    assert_eq!(limit("ice"), usize::MAX);
}

#[test]
fn separate_interrupts_mean_copy_mode_until_the_kernel_wakes_both() {
    for driver in ["igb", "igc"] {
        let mut facts = nic(driver);
        assert_choice(&facts, AUTO, XdpMode::ZeroCopy, "");
        facts.interrupts = vec!["eth0-rx-0".into(), "eth0-tx-0".into()];
        assert_choice(&facts, AUTO, XdpMode::Copy, "separate receive and transmit");
        assert_choice(&facts, FORCED, XdpMode::ZeroCopy, "");
        facts.kernel.version = (7, 3);
        assert_choice(&facts, AUTO, XdpMode::ZeroCopy, "");
        facts.kernel.version = (7, 2);
        facts.interrupts.clear();
        assert_choice(&facts, AUTO, XdpMode::Copy, "cannot be seen");
    }
    let mut facts = nic("ixgbe");
    facts.kernel.version = (7, 3);
    facts.interrupts = vec!["eth0-tx-12".into()];
    assert_choice(&facts, AUTO, XdpMode::Copy, "separate receive and transmit");
    facts.interrupts = vec!["lan-tx-1-TxRx-0".into()];
    assert_choice(&facts, AUTO, XdpMode::ZeroCopy, "");
}

#[test]
fn a_driver_that_may_not_refill_when_woken_gets_zero_copy_only_by_force_and_a_new_attach() {
    let attaches_anew = |facts: &NicFacts| {
        let choice = choose(facts, FORCED, &Refusals::default());
        choice.mode == XdpMode::ZeroCopy && choice.layout.needs_new_attach
    };
    for driver in ["idpf", "stmmac", "a_new_driver"] {
        let mut facts = nic(driver);
        facts.link.has_carrier = true;
        assert_choice(&facts, AUTO, XdpMode::Copy, "is not known to keep");
        assert!(attaches_anew(&facts));
    }
    assert!(!attaches_anew(&nic("ice")));
    assert_choice(&nic("stmmac"), FORCED, XdpMode::Copy, "without a carrier");
}

#[test]
fn the_settings_override_the_facts() {
    let off = Preferences {
        zero_copy: ZeroCopy::Off,
        ..AUTO
    };
    let generic = Preferences {
        generic: true,
        ..AUTO
    };
    assert_choice(&nic("ice"), off, XdpMode::Copy, "xdp.zero_copy is off");
    assert_choice(&nic("ice"), generic, XdpMode::Generic, "xdp.generic is set");
}

#[test]
fn answers_in_the_kernel_rule_out_zero_copy_on_virtio_alone() {
    let in_kernel = Preferences {
        answers_in_kernel: true,
        ..FORCED
    };
    assert_choice(&nic("virtio_net"), in_kernel, XdpMode::Copy, "drops");
    assert_choice(&nic("igb"), in_kernel, XdpMode::ZeroCopy, "");
}

#[test]
fn only_queues_that_can_send_are_bound() {
    let mut facts = nic("virtio_net");
    facts.queues.transmit = 1;
    assert_eq!(choose(&facts, AUTO, &Refusals::default()).queues, 1);
    assert_choice(&facts, AUTO, XdpMode::ZeroCopy, "only 1 of its 4");
}

#[test]
fn hyper_v_and_its_virtual_function_are_left_to_the_sockets() {
    assert_choice(&nic("hv_netvsc"), AUTO, XdpMode::Sockets, "hv_netvsc");
    let mut function = nic("mlx5_core");
    function.master_driver = Some("hv_netvsc".into());
    assert_choice(&function, FORCED, XdpMode::Sockets, "hv_netvsc");
}

#[test]
fn a_missing_kernel_option_or_device_feature_is_named() {
    let mut facts = nic("bcmgenet");
    facts.kernel.missing_option = Some("CONFIG_XDP_SOCKETS");
    assert_choice(&facts, AUTO, XdpMode::Sockets, "without CONFIG_XDP_SOCKETS");
    let mut facts = nic("virtio_net");
    facts.missing_virtio_feature = Some("iommu_platform");
    assert_choice(&facts, AUTO, XdpMode::Copy, "no iommu_platform");
}

#[test]
fn a_jumbo_mtu_is_given_as_the_reason_for_generic_mode() {
    for (driver, mtu) in [("ice", 9000), ("mlx5_core", 9000), ("igc", 1504)] {
        let mut facts = nic(driver);
        facts.link.mtu = mtu;
        assert_choice(&facts, AUTO, XdpMode::Generic, &format!("MTU of {mtu}"));
    }
}

#[test]
fn the_kernels_word_comes_before_the_lists_of_drivers() {
    assert_choice(&nic("a_new_driver"), FORCED, XdpMode::ZeroCopy, "");
    let mut facts = nic("ice");
    facts.offer = Some(XdpOffer {
        native: false,
        zero_copy: false,
        timestamps: None,
    });
    assert_choice(&facts, AUTO, XdpMode::Generic, "offers no native XDP");
    facts.offer = None;
    assert_choice(&facts, AUTO, XdpMode::ZeroCopy, "");
    facts.driver = "igb".into();
    assert_choice(&facts, AUTO, XdpMode::Copy, "offers no zero-copy mode");
    facts.driver = "a_vendors_driver".into();
    assert_choice(&facts, AUTO, XdpMode::Generic, "offers no native XDP");
    facts.is_driver_out_of_tree = true;
    assert_choice(&facts, AUTO, XdpMode::Copy, "offers no zero-copy mode");
}

#[test]
fn the_true_cause_is_given_where_xdp_cannot_read_timestamps() {
    let cause = |facts: &NicFacts, mode| obstacle_to_timestamps(facts, mode).unwrap_or_default();
    let mut facts = nic("igb");
    assert_eq!(cause(&facts, XdpMode::ZeroCopy), "");
    assert!(cause(&facts, XdpMode::Generic).ends_with("in generic mode"));
    facts.kernel.has_btf = false;
    assert!(cause(&facts, XdpMode::Copy).ends_with("CONFIG_DEBUG_INFO_BTF"));
    for timestamps in [Some(false), None] {
        facts.offer.as_mut().unwrap().timestamps = timestamps;
        assert!(cause(&facts, XdpMode::Copy).ends_with("from its driver, igb"));
    }
    facts.kernel.version = (6, 1);
    assert!(cause(&facts, XdpMode::Copy).ends_with("before Linux 6.3"));
}
