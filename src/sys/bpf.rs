//! Loads an XDP program, attaches it by a link that dies with the process, and maps its arrays.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, ensure};
use caps::Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW, CAP_PERFMON, CAP_SYS_ADMIN};
use libbpf_rs::{Map, MapCore, MapFlags, Object, ObjectBuilder, libbpf_sys};
use nix::errno::Errno;
use nix::sys::mman;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::privileges;

pub fn require_capabilities() -> Result<()> {
    let mut missing = Vec::new();
    for capability in [CAP_BPF, CAP_PERFMON, CAP_NET_ADMIN, CAP_NET_RAW] {
        // CAP_SYS_ADMIN includes the two that were split from it in Linux 5.8.
        let is_implied =
            matches!(capability, CAP_BPF | CAP_PERFMON) && privileges::has(CAP_SYS_ADMIN);
        if !privileges::has(capability) && !is_implied {
            missing.push(capability.to_string());
        }
    }
    ensure!(
        missing.is_empty(),
        "AF_XDP needs {}, which this user lacks; run as root, or grant them",
        missing.join(", ")
    );
    Ok(())
}

/// Whether the kernel has the `bpf` system call (CONFIG_BPF_SYSCALL).
pub fn has_system_call() -> bool {
    // SAFETY: no command has this number, and the kernel reads nothing of an argument of no bytes.
    let result = unsafe { libc::syscall(libc::SYS_bpf, -1, std::ptr::null::<u8>(), 0) };
    Errno::result(result) != Err(Errno::ENOSYS)
}

/// An object file that `build.rs` made, aligned as libelf wants it.
macro_rules! bpf_object {
    ($name:literal) => {{
        #[repr(C, align(8))]
        struct Aligned<Bytes: ?Sized>(Bytes);
        const OBJECT: &Aligned<[u8]> =
            &Aligned(*include_bytes!(concat!(env!("OUT_DIR"), "/", $name)));
        &OBJECT.0
    }};
}
pub(crate) use bpf_object;

/// Where a program runs: in the driver, or in the network stack after an skb has been made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum AttachMode {
    Native,
    Generic,
}

pub struct Program {
    object: Object,
    name: &'static str,
    link: Option<OwnedFd>,
}

impl Program {
    /// Loads the program `name`, with the maps in `map_sizes` given that many entries. Only a
    /// program that is bound to a device may read that device's timestamps
    /// (the kernel's Documentation/networking/xdp-rx-metadata.rst).
    pub fn load(
        bytes: &[u8],
        name: &'static str,
        bound_to: Option<u32>,
        map_sizes: &[(&str, u32)],
    ) -> Result<Self> {
        libbpf_rs::set_print(Some((libbpf_rs::PrintLevel::Warn, |_, text| {
            log::debug!("{text}")
        })));
        let mut open = ObjectBuilder::default().open_memory(bytes)?;
        for mut program in open.progs_mut() {
            program.set_autoload(program.name() == name);
            if let Some(interface) = bound_to {
                program.set_ifindex(interface);
                program.set_flags(libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY);
            }
        }
        for mut map in open.maps_mut() {
            if let Some(&(_, entries)) = map_sizes.iter().find(|(name, _)| map.name() == *name) {
                map.set_max_entries(entries)?;
            }
        }
        Ok(Self {
            object: open.load()?,
            name,
            link: None,
        })
    }

    /// Attaches the program to an interface, in place of any that it was attached to before.
    pub fn attach(&mut self, interface: u32, mode: AttachMode) -> io::Result<()> {
        let options = libbpf_sys::bpf_link_create_opts {
            sz: size_of::<libbpf_sys::bpf_link_create_opts>() as _,
            flags: match mode {
                AttachMode::Native => libbpf_sys::XDP_FLAGS_DRV_MODE,
                AttachMode::Generic => libbpf_sys::XDP_FLAGS_SKB_MODE,
            },
            ..Default::default()
        };
        let mut programs = self.object.progs();
        let program = programs.find(|program| program.name() == self.name);
        let program = program.ok_or(io::ErrorKind::NotFound)?.as_fd().as_raw_fd();
        // SAFETY: the options outlive the call and state their own size.
        let fd = unsafe {
            libbpf_sys::bpf_link_create(program, interface as i32, libbpf_sys::BPF_XDP, &options)
        };
        if fd < 0 {
            return Err(io::Error::from_raw_os_error(-fd));
        }
        // SAFETY: the kernel has just given us this descriptor.
        self.link = Some(unsafe { OwnedFd::from_raw_fd(fd) });
        Ok(())
    }

    pub fn detach(&mut self) {
        self.link = None;
    }

    pub fn map(&self, name: &str) -> Result<Map<'_>> {
        self.object
            .maps()
            .find(|map| map.name() == name)
            .with_context(|| format!("the XDP program has no map {name}"))
    }

    pub fn steer_queue_to(&self, queue: u32, socket: BorrowedFd<'_>) -> Result<()> {
        let socket = socket.as_raw_fd();
        let sockets = self.map("sockets")?;
        Ok(sockets.update(queue.as_bytes(), socket.as_bytes(), MapFlags::ANY)?)
    }

    /// Leaves a queue's packets to the network stack from now on.
    pub fn stop_steering(&self, queue: u32) -> Result<()> {
        Ok(self.map("sockets")?.delete(queue.as_bytes())?)
    }

    /// Maps an array into this process, where it outlives the program.
    pub fn map_array(&self, name: &str) -> Result<MappedArray> {
        let map = self.map(name)?;
        let length = map.value_size() as usize * map.info()?.info.max_entries as usize;
        let access = mman::ProtFlags::PROT_READ | mman::ProtFlags::PROT_WRITE;
        let sharing = mman::MapFlags::MAP_SHARED;
        // SAFETY: a new mapping at an address of the kernel's choosing overlaps nothing of ours.
        let start = unsafe { mman::mmap(None, length.try_into()?, access, sharing, &map, 0) }?;
        Ok(MappedArray { start, length })
    }

    /// Runs the program on one frame, and gives its action and the frame as it left it.
    #[cfg(test)]
    pub fn test_run(&mut self, frame: &[u8]) -> Result<(u32, Vec<u8>)> {
        let mut out = vec![0; 4096];
        let program = self
            .object
            .progs_mut()
            .find(|program| program.name() == self.name)
            .context("missing")?;
        let output = program.test_run(libbpf_rs::ProgramInput {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ..Default::default()
        })?;
        let frame = output.data.unwrap_or_default().to_vec();
        Ok((output.return_value, frame))
    }
}

/// A BPF array map, as words that the kernel may change at any time.
pub struct MappedArray {
    start: NonNull<std::ffi::c_void>,
    length: usize,
}

// SAFETY: the memory is reached only through atomics.
unsafe impl Send for MappedArray {}
// SAFETY: the memory is reached only through atomics.
unsafe impl Sync for MappedArray {}

impl MappedArray {
    #[inline]
    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.length / 8) }
    }

    /// Writes `value` a word at a time. Its offset and size are in bytes, and multiples of eight.
    #[inline]
    pub fn write<T: IntoBytes + Immutable + ?Sized>(&self, offset: usize, value: &T) {
        let words = self.words().get(offset / 8..).unwrap_or_default();
        for (word, bytes) in words.iter().zip(value.as_bytes().as_chunks().0) {
            word.store(u64::from_ne_bytes(*bytes), Ordering::Release);
        }
    }

    /// Reads a value a word at a time, so a value of several words may be torn.
    #[inline]
    pub fn read<T: FromBytes + IntoBytes>(&self, offset: usize) -> T {
        let mut value = T::new_zeroed();
        let words = self.words().get(offset / 8..).unwrap_or_default();
        for (word, bytes) in words.iter().zip(value.as_mut_bytes().as_chunks_mut().0) {
            *bytes = word.load(Ordering::Acquire).to_ne_bytes();
        }
        value
    }
}

impl Drop for MappedArray {
    fn drop(&mut self) {
        // SAFETY: every borrow of the mapping has ended.
        let _ = unsafe { mman::munmap(self.start, self.length) };
    }
}
