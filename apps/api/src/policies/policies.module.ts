import {
  Body,
  Controller,
  Delete,
  Get,
  HttpCode,
  Module,
  Param,
  Post,
  Put,
  Query,
} from '@nestjs/common';
import { ApiOkResponse, ApiOperation, ApiTags } from '@nestjs/swagger';

import { Needs } from '../auth/caller.js';
import { NAME_PIPE } from '../http/fields.js';
import { PageQuery, toPage } from '../http/paging.js';
import { PoliciesService } from './policies.service.js';
import {
  AppliedDto,
  FleetSettingsDto,
  LimitsDto,
  PolicyDto,
  PolicyPageDto,
  PolicySpecDto,
} from './policy.dto.js';

@ApiTags('policies')
@Controller('v1')
class PoliciesController {
  constructor(private readonly policies: PoliciesService) {}

  @Get('policies')
  @ApiOperation({ summary: 'List the policies, by name' })
  @ApiOkResponse({ type: PolicyPageDto })
  async list(@Query() query: PageQuery): Promise<PolicyPageDto> {
    const later = (await this.policies.all()).filter(({ name }) => name > (query.cursor ?? ''));
    return toPage(
      later,
      query,
      ({ name }) => name,
      (policy) => policy,
    );
  }

  @Get('policies/:name')
  @ApiOperation({ summary: 'Show a policy' })
  @ApiOkResponse({ type: PolicyDto })
  get(@Param('name', NAME_PIPE) name: string): Promise<PolicyDto> {
    return this.policies.get(name);
  }

  @Put('policies/:name')
  @Needs('fleet admin')
  @ApiOperation({ summary: 'Make or replace a policy' })
  @ApiOkResponse({ type: PolicyDto })
  async put(
    @Param('name', NAME_PIPE) name: string,
    @Body() body: PolicySpecDto,
  ): Promise<PolicyDto> {
    await this.policies.apply({ policies: [{ ...body, name }] });
    return { name, ...body };
  }

  @Delete('policies/:name')
  @Needs('fleet admin')
  @HttpCode(204)
  @ApiOperation({ summary: 'Remove a policy' })
  remove(@Param('name', NAME_PIPE) name: string): Promise<void> {
    return this.policies.remove(name);
  }

  @Get('fleet/limits')
  @ApiOperation({ summary: 'Show the limits on concurrent work' })
  @ApiOkResponse({ type: LimitsDto })
  limits(): Promise<LimitsDto> {
    return this.policies.limits();
  }

  @Post('fleet/apply')
  @Needs('fleet admin')
  @HttpCode(200)
  @ApiOperation({ summary: 'Set several policies and the limits, all or none' })
  @ApiOkResponse({ type: AppliedDto })
  apply(@Body() body: FleetSettingsDto): Promise<AppliedDto> {
    return this.policies.apply(body);
  }
}

@Module({
  controllers: [PoliciesController],
  providers: [PoliciesService],
  exports: [PoliciesService],
})
export class PoliciesModule {}
