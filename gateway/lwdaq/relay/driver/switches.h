#pragma once

#include "gateway/lwdaq/relay/driver/task.h"
