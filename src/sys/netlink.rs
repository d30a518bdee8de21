//! Asks the kernel, over netlink, how the interfaces are stacked and what their drivers offer XDP
//! (the kernel's Documentation/netlink/specs/rt_link.yaml and netdev.yaml).

use std::io;
use std::os::fd::AsRawFd;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlaBuffer, NlasIterator};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::protocol::frame::MacAddress;

/// The kernel fills no datagram of a dump beyond 32 KiB.
const RECEIVE_BUFFER: usize = 1 << 16;
const IFLA_VLAN_PROTOCOL: u16 = 5;

// From linux/netdev.h, which is newer than the headers of the oldest supported system.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_RX_METADATA_FEATURES: u16 = 5;
const NETDEV_XDP_ACT_BASIC: u64 = 1;
const NETDEV_XDP_ACT_REDIRECT: u64 = 2;
const NETDEV_XDP_ACT_XSK_ZEROCOPY: u64 = 8;
const NETDEV_XDP_RX_METADATA_TIMESTAMP: u64 = 1;

/// `struct nlmsghdr`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct MessageHeader {
    nlmsg_len: u32,
    nlmsg_type: u16,
    nlmsg_flags: u16,
    nlmsg_seq: u32,
    nlmsg_pid: u32,
}

/// `struct genlmsghdr`
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct GenericHeader {
    cmd: u8,
    version: u8,
    reserved: u16,
}

/// `struct ifinfomsg`
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct InterfaceHeader {
    ifi_family: u8,
    padding: u8,
    ifi_type: u16,
    ifi_index: u32,
    ifi_flags: u32,
    ifi_change: u32,
}

/// One interface, as `ip -d link` shows it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct LinkInfo {
    pub index: u32,
    pub name: String,
    /// Such as `vlan`, `bridge` or `bond`; empty for a physical NIC.
    pub kind: String,
    /// The bridge or bond that it is a member of.
    pub master: Option<u32>,
    /// The interface that it is made on, as a VLAN is.
    pub parent: Option<u32>,
    /// Whether it is an 802.1ad VLAN, with a service tag.
    pub is_service_vlan: bool,
    /// Nothing if it has no Ethernet header.
    pub mac: Option<MacAddress>,
    pub mtu: u32,
    pub is_up: bool,
    pub has_carrier: bool,
    pub carrier_changes: u32,
}

/// What a driver offers XDP.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct XdpOffer {
    pub native: bool,
    pub zero_copy: bool,
    /// Whether a program can read the NIC's receive timestamps. Linux says so from 6.7.
    pub timestamps: Option<bool>,
}

/// Every interface of this network namespace.
pub fn links() -> io::Result<Vec<LinkInfo>> {
    let request = InterfaceHeader::default();
    let replies = ask(
        SockProtocol::NetlinkRoute,
        libc::RTM_GETLINK,
        NLM_F_DUMP,
        request.as_bytes(),
    )?;
    Ok(replies
        .iter()
        .filter_map(|reply| read_link(reply))
        .collect())
}

fn read_link(reply: &[u8]) -> Option<LinkInfo> {
    let (header, attributes) = InterfaceHeader::read_from_prefix(reply).ok()?;
    let details = find(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
    let kind = text(details, libc::IFLA_INFO_KIND).unwrap_or_default();
    let vlan_protocol = find(details, libc::IFLA_INFO_DATA)
        .filter(|_| kind == "vlan")
        .and_then(|data| number::<u16>(data, IFLA_VLAN_PROTOCOL));
    // IFLA_LINK also names a veth's peer, and may be an index of another namespace.
    let has_parent = kind != "veth" && find(attributes, libc::IFLA_LINK_NETNSID).is_none();
    let is_ethernet = matches!(header.ifi_type, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK);
    Some(LinkInfo {
        index: header.ifi_index,
        name: text(attributes, libc::IFLA_IFNAME)?,
        kind,
        master: number(attributes, libc::IFLA_MASTER),
        parent: number(attributes, libc::IFLA_LINK).filter(|_| has_parent),
        is_service_vlan: vlan_protocol.map(u16::from_be) == Some(libc::ETH_P_8021AD as u16),
        mac: number(attributes, libc::IFLA_ADDRESS).filter(|_| is_ethernet),
        mtu: number(attributes, libc::IFLA_MTU)?,
        is_up: header.ifi_flags & libc::IFF_UP as u32 != 0,
        has_carrier: header.ifi_flags & libc::IFF_LOWER_UP as u32 != 0,
        carrier_changes: number(attributes, libc::IFLA_CARRIER_CHANGES).unwrap_or(0),
    })
}

/// Nothing before Linux 6.3, which has no `netdev` family.
pub fn xdp_offer(interface: u32) -> Option<XdpOffer> {
    let family = ask_generic(
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        libc::CTRL_ATTR_FAMILY_NAME as u16,
        b"netdev\0",
    )?;
    let device = ask_generic(
        number(&family, libc::CTRL_ATTR_FAMILY_ID as u16)?,
        NETDEV_CMD_DEV_GET,
        NETDEV_A_DEV_IFINDEX,
        interface.as_bytes(),
    )?;
    let features: u64 = number(&device, NETDEV_A_DEV_XDP_FEATURES)?;
    let metadata: Option<u64> = number(&device, NETDEV_A_DEV_XDP_RX_METADATA_FEATURES);
    let has = |wanted: u64| features & wanted == wanted;
    Some(XdpOffer {
        native: has(NETDEV_XDP_ACT_BASIC | NETDEV_XDP_ACT_REDIRECT),
        zero_copy: has(NETDEV_XDP_ACT_XSK_ZEROCOPY),
        timestamps: metadata.map(|bits| bits & NETDEV_XDP_RX_METADATA_TIMESTAMP != 0),
    })
}

/// Sends a generic netlink command with one attribute, and gives the reply's attributes.
fn ask_generic(family: u16, command: u8, attribute: u16, value: &[u8]) -> Option<Vec<u8>> {
    let header = GenericHeader {
        cmd: command,
        version: 1,
        reserved: 0,
    };
    let attribute_length = (size_of::<libc::nlattr>() + value.len()) as u16;
    let mut request = header.as_bytes().to_vec();
    request.extend(attribute_length.as_bytes());
    request.extend(attribute.as_bytes());
    request.extend(value);
    request.resize(request.len().next_multiple_of(4), 0);
    let replies = ask(SockProtocol::NetlinkGeneric, family, 0, &request).ok()?;
    Some(replies.first()?.get(size_of::<GenericHeader>()..)?.to_vec())
}

/// Sends one request, and gives the payload of each reply.
fn ask(protocol: SockProtocol, kind: u16, flags: u16, payload: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let fd = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        protocol,
    )?;
    let header = MessageHeader {
        nlmsg_len: (size_of::<MessageHeader>() + payload.len()) as u32,
        nlmsg_type: kind,
        nlmsg_flags: NLM_F_REQUEST | flags,
        nlmsg_seq: 1,
        nlmsg_pid: 0,
    };
    let request = [header.as_bytes(), payload].concat();
    socket::send(fd.as_raw_fd(), &request, MsgFlags::empty())?;

    let mut replies = Vec::new();
    let mut buffer = vec![0; RECEIVE_BUFFER];
    loop {
        let length = socket::recv(fd.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        let mut rest = &buffer[..length];
        while !rest.is_empty() {
            let message = NetlinkBuffer::new(rest).map_err(io::Error::other)?;
            match i32::from(message.message_type()) {
                libc::NLMSG_DONE => return Ok(replies),
                libc::NLMSG_ERROR => {
                    let code = i32::read_from_prefix(message.payload()).map_or(0, |(code, _)| code);
                    return Err(io::Error::from_raw_os_error(code.saturating_neg()));
                }
                _ => replies.push(message.payload().to_vec()),
            }
            let next = (message.length() as usize).next_multiple_of(4);
            rest = rest.get(next..).unwrap_or_default();
        }
        if flags & NLM_F_DUMP == 0 {
            return Ok(replies);
        }
    }
}

fn find(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let is_wanted = |attribute: &NlaBuffer<'_>| attribute.kind_bare() == kind;
    let attribute = NlasIterator::new(attributes).ok()?.find(is_wanted)?;
    Some(attribute.value())
}

fn number<T: FromBytes>(attributes: &[u8], kind: u16) -> Option<T> {
    T::read_from_bytes(find(attributes, kind)?).ok()
}

fn text(attributes: &[u8], kind: u16) -> Option<String> {
    let letters = find(attributes, kind)?.split(|&byte| byte == 0).next()?;
    Some(String::from_utf8_lossy(letters).into_owned())
}
