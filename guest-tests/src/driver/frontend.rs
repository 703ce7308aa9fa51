//! The vhost-user messages of the [`Driver`], in the order that a VMM sends them.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use anyhow::{Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::message::VhostUserHeaderFlag;
use vhost::vhost_user::{
    Frontend, VhostUserFrontend, VhostUserProtocolFeatures as Protocol, VhostUserVirtioFeatures,
};
use vhost::{VhostBackend, VhostUserDirtyLogRegion, VhostUserMemoryRegionInfo, VringConfigData};
use vm_memory::GuestMemoryBackend;

use super::{AVAILABLE, Driver, SIZES, Style, USED};

impl Driver {
    /// Connects to a backend, which finds the rings as the last one left them.
    pub fn reconnect(&mut self) -> Result<()> {
        self.hang_up();
        let is_first = !std::mem::replace(&mut self.has_connected, true);
        let stream = match self.setup.style {
            Style::Listening => UnixListener::bind(&self.socket)?.accept()?.0,
            _ => UnixStream::connect(&self.socket)?,
        };
        let mut frontend = Frontend::from_stream(stream, self.rings.len() as u64);
        frontend.set_owner()?;
        let offered = frontend.get_features()?;
        ensure!(
            matches!(self.setup.style, Style::Lenient | Style::Listening)
                || offered & self.setup.features == self.setup.features,
            "the backend lacks a feature"
        );
        self.setup.features &= offered;
        let wanted = match self.setup.style {
            Style::CloudHypervisor => {
                Protocol::MQ
                    | Protocol::CONFIGURE_MEM_SLOTS
                    | Protocol::REPLY_ACK
                    | Protocol::INFLIGHT_SHMFD
                    | Protocol::LOG_SHMFD
            }
            _ => Protocol::empty(),
        };
        // On a reconnection, Cloud Hypervisor does not ask again. The crate needs the answer, though.
        let agreed = wanted & frontend.get_protocol_features()?;
        frontend.set_protocol_features(agreed)?;
        if agreed.contains(Protocol::REPLY_ACK) {
            frontend.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
        }
        if is_first && agreed.contains(Protocol::MQ) {
            ensure!(
                frontend.get_queue_num()? >= self.rings.len() as u64,
                "the backend has too few rings"
            );
        }
        self.frontend = Some(frontend);
        self.start_rings()
    }

    pub fn hang_up(&mut self) {
        self.frontend = None;
    }

    /// As Cloud Hypervisor does for a reset of the device, or a pause.
    pub fn set_enabled(&mut self, enabled: bool) -> Result<()> {
        let count = self.rings.len();
        (0..count).try_for_each(|index| Ok(self.frontend()?.set_vring_enable(index, enabled)?))
    }

    /// Adds a page of memory at a guest address, as hot-plug does. It is the file's last page.
    pub fn add_region(&mut self, address: u64) -> Result<()> {
        let region = VhostUserMemoryRegionInfo {
            guest_phys_addr: address,
            memory_size: 4096,
            userspace_addr: address,
            mmap_offset: self.file.metadata()?.len() - 4096,
            mmap_handle: self.file.as_raw_fd(),
        };
        Ok(self.frontend()?.add_mem_region(&region).map(drop)?)
    }

    /// Removes the region that has the rings, or adds it again.
    pub fn set_first_region(&mut self, is_there: bool) -> Result<()> {
        let first = self.memory.iter().next().map(VhostUserMemoryRegionInfo::from_guest_region);
        let first = first.ok_or_else(|| anyhow::anyhow!("there is no memory"))??;
        match is_there {
            true => self.frontend()?.add_mem_region(&first).map(drop)?,
            false => self.frontend()?.remove_mem_region(&first)?,
        }
        Ok(())
    }

    /// Moves to another backend as Cloud Hypervisor does, which never stops the first one's rings.
    pub fn migrate(&mut self, socket: &Path) -> Result<()> {
        let (log, mmap_size) = (File::from(memfd_create("log", MFdFlags::MFD_CLOEXEC)?), 1 << 16);
        log.set_len(mmap_size)?;
        let region =
            VhostUserDirtyLogRegion { mmap_size, mmap_offset: 0, mmap_handle: log.as_raw_fd() };
        let logging = VhostUserVirtioFeatures::PROTOCOL_FEATURES | VhostUserVirtioFeatures::LOG_ALL;
        let features = self.setup.features | logging.bits();
        self.frontend()?.set_log_base(0, Some(region))?;
        self.frontend()?.set_features(features)?;
        self.set_enabled(false)?;
        self.socket = socket.to_owned();
        self.reconnect()
    }

    /// A reset under Cloud Hypervisor, which keeps its descriptors, after which the guest offers no buffers.
    pub fn reset_and_stay_down(&mut self) -> Result<()> {
        self.set_enabled(false)?;
        self.rings.iter().try_for_each(|ring| ring.kick.write(5))?;
        self.clear_rings()?;
        self.start_rings()
    }

    /// Stops the rings as QEMU does for a reset of the device, and starts them again empty.
    pub fn reset(&mut self) -> Result<()> {
        for index in 0..self.rings.len() {
            self.frontend()?.get_vring_base(index)?;
        }
        self.clear_rings()?;
        self.use_pair(0)?;
        self.start_rings()
    }

    /// Readable once the backend is gone.
    pub fn connection(&self) -> Option<BorrowedFd<'_>> {
        // SAFETY: the frontend owns it for as long as it is borrowed.
        self.frontend
            .as_ref()
            .map(|frontend| unsafe { BorrowedFd::borrow_raw(frontend.as_raw_fd()) })
    }

    fn frontend(&mut self) -> Result<&mut Frontend> {
        self.frontend.as_mut().ok_or_else(|| anyhow::anyhow!("there is no backend"))
    }

    fn start_rings(&mut self) -> Result<()> {
        let regions: Result<Vec<_>, _> =
            self.memory.iter().map(VhostUserMemoryRegionInfo::from_guest_region).collect();
        let (regions, frontend) = (regions?, self.frontend()?.clone());
        frontend.set_features(
            self.setup.features | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits(),
        )?;
        frontend.set_mem_table(&regions)?;
        for index in 0..self.rings.len() {
            frontend.set_vring_num(index, SIZES[index % 2])?;
        }
        for (index, ring) in self.rings.iter().enumerate() {
            let (start, size) = (regions[0].userspace_addr + ring.base, SIZES[index % 2]);
            let addresses = VringConfigData {
                queue_max_size: size,
                queue_size: size,
                flags: 0,
                desc_table_addr: start,
                avail_ring_addr: start + AVAILABLE,
                used_ring_addr: start + USED,
                log_addr: None,
            };
            frontend.set_vring_addr(index, &addresses)?;
            let is_cloud = self.setup.style == Style::CloudHypervisor;
            frontend.set_vring_base(
                index,
                if is_cloud { ring.announced } else { self.used_index(index)? },
            )?;
            frontend.set_vring_call(index, &ring.call)?;
            frontend.set_vring_kick(index, &ring.kick)?;
        }
        self.set_enabled(true)?;
        // Its answer shows that the backend has handled all of the above.
        frontend.get_features()?;
        self.rings.iter().try_for_each(|ring| Ok(ring.kick.write(1)?))
    }
}
