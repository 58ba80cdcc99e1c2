! The functions of nmpc.h, which describes them. An instance is an array of integer(c_int8_t).
!
! Indices count from 0, as in C. So declare arrays as in state(0:NMPC_STATES - 1).
module nmpc_api
  use, intrinsic :: iso_c_binding
  implicit none
  private :: text_at

  ! Statuses and fallbacks
@statuses

@constants

  interface
@interfaces
  end interface

contains

@wrappers
  function text_at(address) result(text)
    type(c_ptr), intent(in) :: address
    character(len=:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)
    integer :: i
    call c_f_pointer(address, letters, [4096])
    text = ''
    do i = 1, size(letters)
      if (letters(i) == c_null_char) exit
      text = text // letters(i)
    end do
  end function

end module
