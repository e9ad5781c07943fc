#define ISA portable
#define TARGET
#define BYTES 16
#include "instances.h"
